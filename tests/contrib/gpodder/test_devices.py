"""API 2's devices and their one group."""

import pytest

from django_fieldspace.contrib.gpodder.models import Device
from tests.support.callers import refusal
from tests.support.gpodder import FEED, body, event

GROUPS = "/api/2/sync-devices/ann.json"


def describe(app, name, description):
    return app.post(f"/api/2/devices/{app.name}/{name}.json", description, "application/json")


def test_the_list_has_the_users_devices_from_both_protocols(app, other):
    response = describe(app, "kasts-My.PC", {"caption": "Büro", "type": "laptop"})
    assert (response.status_code, response.content) == (200, b"")
    app.upload(event(device="car"))
    app.subscribe(FEED, device="car")
    describe(other, "bobs", {})
    assert body(app.get("/api/2/devices/ann.json")) == [
        {"id": "car", "caption": "car", "type": "other", "subscriptions": 1},
        {"id": "kasts-My.PC", "caption": "Büro", "type": "laptop", "subscriptions": 1},
    ]


def test_only_what_is_sent_changes(app):
    app.upload(event())
    cursor = app.device("phone")["timestamp"]
    for description in ({"caption": "Mine", "type": "laptop"}, {"type": "mobile"}, {"caption": None}, {}):
        assert describe(app, "phone", description).status_code == 200
    assert Device.objects.values_list("caption", "type", "cursor").get() == ("Mine", "mobile", cursor)


@pytest.mark.parametrize(
    ("name", "description", "words"),
    [
        ("phone", {"caption": "Mine", "type": "toaster"}, "'type' must be one of desktop, laptop"),
        ("phone", {"type": ["mobile"]}, "'type'"),
        ("phone", {"caption": 1}, "'caption' must be text"),
        ("phone", {"caption": "x" * 256}, "255 characters"),
        ("phone", {"caption": "\0"}, "NUL"),
        ("phone", [], "JSON object"),
        ("a%00b", {}, "device ID"),
        ("x" * 256, {}, "device ID"),
    ],
    ids=range(8),
)
def test_a_bad_description_is_explained_and_stores_nothing(app, name, description, words):
    assert words in refusal(describe(app, name, description), 400)["message"]
    assert not Device.objects.exists()


def test_devices_are_limited(app, configure):
    configure(MAX_DEVICES_PER_USER=1)
    describe(app, "phone", {})
    for response in (describe(app, "car", {}), app.subscribe(FEED, device="car")):
        assert "MAX_DEVICES_PER_USER" in refusal(response, 400)["message"]
    assert app.changes()["add"] == []


def test_all_devices_are_one_group(app):
    describe(app, "a", {})
    assert body(app.get(GROUPS)) == {"synchronized": [], "not-synchronized": ["a"]}
    describe(app, "b", {})
    linked = app.post(GROUPS, {"synchronize": [["a", "b"]], "stop-synchronize": []}, "application/json")
    assert body(linked) == body(app.get(GROUPS)) == {"synchronized": [["a", "b"]], "not-synchronized": []}


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        ({"stop-synchronize": ["a"]}, "share one list"),
        ({"synchronize": [["a", "b"]]}, "no device with the ID 'b'"),
        ({"synchronize": ["a"]}, "array of arrays"),
        ({"synchronize": 0}, "array of arrays"),
        ({"synchronize": [[{}]]}, "only strings"),
    ],
)
def test_a_grouping_that_cannot_be_is_refused(app, sent, words):
    describe(app, "a", {})
    assert words in refusal(app.post(GROUPS, sent, "application/json"), 400)["message"]
