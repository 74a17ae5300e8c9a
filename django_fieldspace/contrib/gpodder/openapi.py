"""The endpoints as OpenAPI describes them."""

from django_fieldspace.api.openapi import (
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

EVENTS = {
    "get": Operation(
        "Download events", WINDOW_OR_LINK, parameters=[parameter("since", SINCE, INTEGER, required=True), KEY]
    ),
    "post": Operation("Upload events", {204: None}, record({"events": array(EVENT)}), parameters=[KEY]),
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
        {200: record({"timestamp": INTEGER, "update_urls": array(array(STRING))})},
        array({**EVENT, "required": ["action", "podcast", "episode"]}),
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
