import json

import pytest
from django.contrib.auth.models import User
from django.db import IntegrityError, connection
from django.test.utils import CaptureQueriesContext

from django_fieldspace.contrib.gpodder.events import store_events
from django_fieldspace.contrib.gpodder.formats import IncomingEvent
from django_fieldspace.contrib.gpodder.models import Device, Event
from tests.support.callers import refusal
from tests.support.gpodder import FEED, event


def test_events_come_back_as_they_were_sent(app):
    sent = [event(n, action=action) for n, action in enumerate(["download", "flattr", "delete", "new"])]
    sent.append(event(action="play", device="phone", guid="urn:1", started=0, position=120, total=3600))
    app.upload(*sent)
    assert app.since()["events"] == sent


@pytest.mark.parametrize(
    ("sent", "returned"),
    [
        ("2026-01-21T12:30:00+02:00", "2026-01-21T10:30:00Z"),
        ("2026-01-21t10:30:00z", "2026-01-21T10:30:00Z"),
        ("2026-01-21 10:30:00", "2026-01-21T10:30:00Z"),
        ("2026-01-21T10:30:00.1234567Z", "2026-01-21T10:30:00.123456Z"),
        ("2026-01-21", "2026-01-21T00:00:00Z"),
        ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59Z"),
        ("0001-01-01T00:00:00Z", "0001-01-01T00:00:00Z"),
        ("1970-01-01T00:00:00Z", "1970-01-01T00:00:00Z"),
    ],
)
def test_times_are_returned_in_utc(app, settings, sent, returned):
    settings.TIME_ZONE = "America/Chicago"
    app.upload(event(timestamp=sent))
    assert app.since()["events"] == [event(timestamp=returned)]


def test_loose_spellings_are_understood(app):
    app.upload(event(action="PLAY", positon=5, started="1", total=60.0, device=None, rating=3))
    assert app.since()["events"] == [event(action="play", started=1, position=5, total=60)]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *[(name, value) for name in ("action", "timestamp", "podcast", "episode") for value in (..., None, "", 7)],
        ("action", "bookmark"),
        ("action", ["play"]),
        ("timestamp", "yesterday"),
        ("timestamp", "2026-02-30T00:00:00Z"),
        ("timestamp", "0001-01-01T00:00:00+05:00"),
        ("podcast", " "),
        pytest.param("episode", "x" * 16_385, id="long"),
        ("episode", "a\0b"),
        ("episode", "a\ud83d"),
        ("device", "a/b"),
        ("device", "a\nb"),
        pytest.param("device", "x" * 256, id="long-device"),
        ("device", 5),
        ("position", -1),
        ("position", 2**31),
        ("started", 1.5),
        ("total", True),
        ("positon", {}),
    ],
)
def test_invalid_event_is_named_and_nothing_is_stored(app, field, value):
    error = refusal(app.send([event(0, device="phone"), event(1, **{field: value})]), 400)
    assert error["details"] == {"index": 1, "field": field}
    assert f"index 1, {field!r}" in error["message"]
    assert (Event.objects.count(), Device.objects.count()) == (0, 0)


def test_two_spellings_of_position_must_agree(app):
    assert refusal(app.send([event(position=1, positon=2)]), 400)["details"] == {"index": 0, "field": "position"}


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        ('{"events": []}', "is empty"),
        ('{"events": [7]}', "index 0 must be a JSON object"),
        ('{"events": {}}', '{"events": [...]}'),
        ("[]", '{"events": [...]}'),
        ("null", '{"events": [...]}'),
        ("", '{"events": [...]}'),
        ("{events: []}", "not valid JSON"),
        ('{"note": "\\u0000"}', "NUL"),
        pytest.param("[" * 100_000, "nested deeper", id="deep"),
    ],
)
def test_bad_body_is_explained(app, raw, cause):
    assert cause in refusal(app.generic("POST", app.events, raw, "application/json"), 400)["message"]


def test_form_is_refused(app):
    refusal(app.post(app.events, {"events": "[]"}), 415)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_long_and_non_ascii_urls_survive(app, encoding):
    path = "".join(chr(0x4E00 + n * 7919 % 20_000) for n in range(10_000))
    sent = event(podcast=f"https://bücher.example/🎧?'\"%s;--{path}", episode=f"{FEED}/{path}", device="Téléphone 1")
    raw = json.dumps({"events": [sent]}, ensure_ascii=False).encode(encoding)
    assert app.generic("POST", app.events, raw, "application/json").status_code == 204
    assert app.since()["events"] == [sent]


def test_setting_adds_actions(app, configure):
    configure(EXTRA_ACTIONS=["bookmark"])
    app.upload(event(action="bookmark"), event(action="play"))
    assert [item["action"] for item in app.since()["events"]] == ["bookmark", "play"]


def test_unknown_devices_are_created_for_each_user(app, other):
    app.upload(event(0, device="phone"), event(1, device="phone"), event(2))
    app.upload(event(3, device="phone"), event(4, device="car"))
    other.upload(event(device="phone"))
    assert sorted(Device.objects.values_list("user__username", "name")) == [
        ("ann", "car"),
        ("ann", "phone"),
        ("bob", "phone"),
    ]


def test_retry_makes_no_duplicates_and_sends_nothing_again(app):
    app.upload(event(0), event(1), event(0))
    first = app.since()
    app.upload(event(0, timestamp="2026-01-21T11:30:00+01:00"), event(1), event(2))
    assert first["events"] == [event(0), event(1)]
    assert app.since(first["timestamp"])["events"] == [event(2)]


def test_events_that_differ_in_one_field_are_all_kept(app):
    changes = {"action": "play", "timestamp": "2026-01-21T10:30:00.500000Z", "podcast": "x", "device": "car"}
    changes |= {"started": 0, "position": 0, "total": 0}
    sent = [event(), *(event(**{name: value}) for name, value in changes.items())]
    app.upload(*sent)
    assert app.since()["events"] == sent


def test_limits_are_named(app, configure):
    configure(MAX_UPLOAD_EVENTS=2, MAX_UPLOAD_BYTES=1000)
    assert "MAX_UPLOAD_EVENTS" in refusal(app.send([event(n) for n in range(3)]), 413)["message"]
    assert "MAX_UPLOAD_BYTES" in refusal(app.send([event(podcast="x" * 1000)]), 413)["message"]
    app.upload(event(0), event(1))
    assert Event.objects.count() == 2


def test_upload_is_inserted_in_bulk(app):
    with CaptureQueriesContext(connection) as queries:
        app.upload(*(event(n, device=f"device-{n % 50}") for n in range(1000)))
    assert len(queries) < 40


def test_failure_late_in_an_upload_stores_none_of_it(app):
    events = [IncomingEvent("play", n, FEED, "e", "", "phone", None, 1499 - n, None) for n in range(1501)]
    with pytest.raises(IntegrityError):
        store_events(User.objects.get(), events, "")
    assert (Event.objects.count(), Device.objects.count()) == (0, 0)
