"""The endpoints as OpenAPI describes them."""

from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    OBJECT,
    STRING,
    Operation,
    array,
    nullable,
    parameter,
    record,
)
from django_fieldspace.contrib.gpodder import rendering
from django_fieldspace.contrib.gpodder.models import DeviceType

EVENT = record(
    {
        "action": {**STRING, "example": "play"},
        "timestamp": {**STRING, "example": "2026-01-21T10:30:00Z"},
        "podcast": STRING,
        "episode": STRING,
    },
    guid=STRING,
    device=STRING,
    started=INTEGER,
    position=INTEGER,
    total=INTEGER,
)
WINDOW = record({"since": INTEGER, "timestamp": INTEGER, "events": array(EVENT)})
WINDOW_OR_LINK = {200: WINDOW, 303: record({"location": STRING})}
KEY = parameter("X-Client-Key", "The key of a registered application.", location="header")
SINCE = "The last response's `timestamp`, or 0."
STRINGS = array(STRING)
UPLOADED = record({"timestamp": INTEGER, "update_urls": array(STRINGS)})

EVENTS = {
    "get": Operation(
        "Download events",
        WINDOW_OR_LINK,
        parameters=[parameter("since", SINCE, INTEGER, required=True), KEY],
    ),
    "post": Operation(
        "Upload events", {204: None}, record({"events": array(EVENT)}), parameters=[KEY]
    ),
}
DEVICE = {
    "get": Operation(
        "Download the events that a device has not been sent",
        WINDOW_OR_LINK,
        parameters=[parameter("reset", "Start again from the first event.", BOOLEAN), KEY],
    )
}
PREPARED = {"get": Operation("Download a prepared response", {200: WINDOW}, parameters=[KEY])}
EPISODE_ACTIONS = {
    "get": Operation(
        "Download episode actions",
        {200: record({"timestamp": INTEGER, "actions": array(EVENT)})},
        parameters=[
            parameter("since", SINCE, INTEGER),
            parameter("podcast", "Only this feed's."),
            parameter("device", "Only this device's."),
            parameter("aggregated", "Only each episode's latest.", BOOLEAN),
        ],
    ),
    "post": Operation(
        "Upload episode actions",
        {200: UPLOADED},
        array({**EVENT, "required": ["action", "podcast", "episode"]}),
    ),
}
LOGIN = {"post": Operation("Log in, and get API 2's cookie", {200: None})}
LOGOUT = {"post": Operation("End the login that API 2's cookie stands for", {200: None})}
DESCRIPTION = {"caption": STRING, "type": {**STRING, "enum": DeviceType.values}}
DEVICES = {
    "get": Operation(
        "List devices",
        {200: array(record({"id": STRING, **DESCRIPTION, "subscriptions": INTEGER}))},
    )
}
DEVICE_SETTINGS = {
    "post": Operation("Create or describe a device", {200: None}, record(**DESCRIPTION))
}
GROUPS = record({"synchronized": array(STRINGS), "not-synchronized": STRINGS})
DEVICE_GROUPS = {
    "get": Operation("See which devices share subscriptions: all do", {200: GROUPS}),
    "post": Operation(
        "Ask that devices share subscriptions, as all do",
        {200: GROUPS},
        record(**{"synchronize": array(STRINGS), "stop-synchronize": STRINGS}),
    ),
}
SUBSCRIPTION_CHANGES = {
    "get": Operation(
        "Download subscription changes",
        {200: record({"add": STRINGS, "remove": STRINGS, "timestamp": INTEGER})},
        parameters=[parameter("since", SINCE, INTEGER)],
    ),
    "post": Operation(
        "Upload subscription changes", {200: UPLOADED}, record(add=STRINGS, remove=STRINGS)
    ),
}
JSON_LIST = {
    "get": Operation("Get the subscriptions", {200: STRINGS}),
    "put": Operation("Replace the subscriptions", {200: None}, STRINGS),
}
OPML_LIST = {
    "get": Operation(
        "Get the subscriptions as OPML", {200: STRING}, media_type=rendering.MEDIA_TYPE
    ),
    "put": Operation(
        "Replace the subscriptions with those in an OPML file",
        {200: None},
        other_bodies={rendering.MEDIA_TYPE: STRING},
    ),
}
STANDING = {"name": STRING, "blocked": BOOLEAN, "reason": nullable(STRING), "limits": OBJECT}
STATUS = {
    "get": Operation(
        "Get an application's standing",
        {200: record({**STANDING, "days": array(OBJECT), "reports": array(OBJECT)})},
        parameters=[{**KEY, "required": True}],
    )
}
