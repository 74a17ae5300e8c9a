import json
from datetime import UTC, datetime, timedelta

import pytest
from mygpoclient.api import EpisodeAction

from django_fieldspace.contrib.gpodder.models import Event, Violation
from tests.support.callers import refusal
from tests.support.gpodder import FEED, App, body, event


def action(number=0, **fields):
    return event(number, **{"timestamp": "2026-01-21T10:30:00", **fields})


@pytest.mark.parametrize("label", ["application/json", "application/x-www-form-urlencoded", "text/plain", ""])
def test_upload_is_json_whatever_its_label(app, label):
    reply = body(app.generic("POST", app.episodes, json.dumps([action()]), label))
    assert reply["update_urls"] == app.actions(since=reply["timestamp"])["actions"] == []
    assert app.since()["events"] == [event()]


def test_download_holds_only_what_mygpoclient_can_read(app, configure):
    configure(EXTRA_ACTIONS=["bookmark"])
    app.upload(
        event(0, action="bookmark"),
        event(1, position=5, total=9),
        event(2, action="play", started=1, total=9),
        event(3, action="play", started=0, position=0, total=9, timestamp="2026-01-21T12:30:00.5+02:00"),
    )
    expected = [action(1), action(2, action="play"), action(3, action="play", started=0, position=0, total=9)]
    assert app.actions()["actions"] == expected
    assert [EpisodeAction.from_dictionary(item).to_dictionary() for item in expected] == expected


def test_filters(app):
    app.send_actions(first := action(0, device="phone"))
    since = app.actions()["timestamp"]
    app.send_actions(
        second := action(1, device="car"), third := action(2, device="phone", podcast="https://é.example/")
    )
    assert app.actions(since=since)["actions"] == [second, third]
    assert app.actions(podcast=FEED)["actions"] == [first, second]
    assert app.actions(device="phone")["actions"] == [first, third]
    assert app.actions(device="phone", podcast="https://é.example/", since=0)["actions"] == [third]
    assert app.actions(device="unknown")["actions"] == []


@pytest.mark.parametrize("inline", [1, 1000])
def test_aggregated_gives_each_episodes_latest_action(app, configure, inline):
    configure(MAX_INLINE_EVENTS=inline, EXTRA_ACTIONS=["bookmark"])
    sent = [
        action(0, action="delete", timestamp="2026-01-22T00:00:00"),
        action(0, device="car"),
        action(0, podcast="https://example.org/other.xml"),
        action(1),
        action(1, action="play"),
        action(1, action="bookmark"),
    ]
    app.send_actions(*sent)
    assert app.get(app.episodes).streaming == (inline == 1)
    assert app.actions()["actions"] == sent[:5]
    assert app.actions(aggregated="true")["actions"] == [sent[0], sent[2], sent[4]]
    assert app.actions(aggregated="true", device="car")["actions"] == [sent[1]]


@pytest.mark.parametrize("query", ["since=x", "aggregated=perhaps", "podcast=%00", "device=a&device=b"])
def test_bad_parameter_is_named(app, query):
    assert refusal(app.get(f"{app.episodes}?{query}"), 400)["details"] == {"parameter": query.partition("=")[0]}


def test_bad_upload_stores_nothing_and_is_no_violation_of_the_draft(app):
    assert refusal(app.send_actions(action(), action(episode=...)), 400)["details"] == {"index": 1, "field": "episode"}
    assert "JSON array" in refusal(app.post(app.episodes, {"a": 1}, "application/json"), 400)["message"]
    assert 1 < body(app.send_actions())["timestamp"] <= app.actions()["timestamp"]
    assert (Event.objects.count(), Violation.objects.count()) == (0, 0)


def test_unknown_positions_are_left_out(app):
    app.send_actions(action(action="play", started=-1, position=4, total=-1))
    assert app.since()["events"] == [event(action="play", position=4)]


def test_action_without_a_time_gets_the_time_of_its_upload(app):
    before = datetime.now(UTC)
    app.send_actions(action(timestamp=...))
    assert before <= datetime.fromisoformat(app.since()["events"][0]["timestamp"]) <= datetime.now(UTC)


def test_retry_without_times_makes_no_duplicates_but_a_real_repeat_is_kept(app, monkeypatch):
    download, delete = (action(action=name, timestamp=..., device="phone") for name in ("download", "delete"))
    app.send_actions(download, delete)
    app.send_actions(action(action="play", device="car"))
    app.send_actions(download, delete)
    app.send_actions(download)
    assert [item["action"] for item in app.actions()["actions"]] == ["download", "delete", "play", "download"]
    monkeypatch.setattr("django_fieldspace.contrib.gpodder.events.RETRY_SPAN", timedelta(hours=-1))
    app.send_actions(download)
    assert Event.objects.count() == 5


def test_uploads_timestamp_skips_nothing_that_another_device_sent(app):
    app.actions()
    alone = body(app.send_actions(action(0)))["timestamp"]
    assert app.actions(since=alone)["actions"] == []
    App("ann").send_actions(action(1))
    app.send_actions(action(2))
    overtaken = body(app.send_actions(action(3)))["timestamp"]
    assert app.actions(since=overtaken)["actions"] == [action(1), action(2), action(3)]


@pytest.mark.parametrize(
    "odd", [{"guid": ""}, {"guid": " \n"}, {"guid": "x" * 20_000}, {"started": -7}, {"total": 2**31}, {"total": 1e30}]
)
def test_a_detail_that_makes_no_sense_is_unknown_and_blocks_no_queue(app, odd):
    body(app.send_actions(action(0, action="play", position=4, **odd), action(1)))
    assert app.actions()["actions"] == [action(0, action="play", position=4), action(1)]


@pytest.mark.parametrize("episode", [..., None, "", " "])
def test_the_guid_stands_in_for_a_missing_episode(app, episode):
    body(app.send_actions(action(episode=episode, guid="g")))
    assert app.actions()["actions"] == [action(episode="g", guid="g")]


@pytest.mark.parametrize("bad", [{"position": "soon"}, {"total": True}, {"guid": 7}, {"episode": 0}])
def test_a_value_of_the_wrong_type_is_still_refused(app, bad):
    assert refusal(app.send_actions(action(), action(**bad)), 400)["details"] == {"index": 1, "field": next(iter(bad))}
    assert not Event.objects.exists()


@pytest.mark.parametrize("odd", [{"guid": " "}, {"started": -7}])
def test_the_events_api_stays_strict(app, odd):
    refusal(app.send([event(**odd)]), 400)
