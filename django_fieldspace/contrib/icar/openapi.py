"""The endpoints as OpenAPI describes them."""

from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    OBJECT,
    POSITIVE,
    STRING,
    Operation,
    array,
    parameter,
    record,
)

DATASET = record({"name": STRING, "url": STRING, "changes": STRING}, containedTypes=array(STRING))
CONTEXT = record({"id": {**STRING, "enum": ["@context"]}})
CONTINUATION = record({"id": {**STRING, "enum": ["@continuation"]}, "token": STRING})
RESOURCE = record(
    {
        "resourceType": STRING,
        "meta": record({"source": STRING, "sourceId": STRING}, isDeleted=BOOLEAN),
    },
    location=OBJECT,
)

DATASETS = {"get": Operation("List the datasets that you may pull or push", {200: array(DATASET)})}
ONE_DATASET = {"get": Operation("Describe one dataset", {200: DATASET})}
CHANGES = {
    "get": Operation(
        "Pull a page of changes",
        {200: array({"anyOf": [CONTEXT, RESOURCE, CONTINUATION]})},
        parameters=[
            parameter("since", "The last page's token."),
            parameter("limit", "The page's size.", POSITIVE),
        ],
        headers={"icar-full-sync": "`true` if the client must start again with this page."},
    )
}
PUSH = {
    "post": Operation(
        "Push resources, all or nothing",
        {200: {**OBJECT, "additionalProperties": INTEGER}},
        array({"anyOf": [CONTEXT, RESOURCE]}),
    )
}
