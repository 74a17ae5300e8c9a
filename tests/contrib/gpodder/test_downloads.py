import json
import time
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.db import connection
from django.test import AsyncClient
from django.test.utils import CaptureQueriesContext

from django_fieldspace import feed
from django_fieldspace.contrib.gpodder.models import Device, Event
from tests.support.callers import refusal
from tests.support.gpodder import basic, body, event

FIVE = [event(n) for n in range(5)]
PHONE = "/user/ann/device/phone/events"


@pytest.fixture
def many(app, configure, monkeypatch):
    """Five events, of which two fit in a reply and in a chunk."""
    configure(MAX_INLINE_EVENTS=2)
    monkeypatch.setattr("django_fieldspace.contrib.gpodder.events.CHUNK_ROWS", 2)
    app.upload(*FIVE)


def link(app, url):
    response = app.get(url)
    assert response.status_code == 303
    return response["Location"]


def test_following_the_timestamp_gives_each_event_once(app):
    empty = app.since(0)
    app.upload(event(0))
    first = app.since(empty["timestamp"])
    assert empty["events"] == []
    assert first == {"since": empty["timestamp"], "timestamp": first["timestamp"], "events": [event(0)]}
    assert app.since(first["timestamp"]) == {"since": first["timestamp"], "timestamp": first["timestamp"], "events": []}


def test_yesterdays_event_reaches_a_device_that_has_already_synced(app):
    app.upload(event(0))
    timestamp, _ = app.since()["timestamp"], app.device("phone")
    app.upload(late := event(1, timestamp="2026-01-20T10:30:00Z"))
    assert app.since(timestamp)["events"] == app.device("phone")["events"] == [late]
    assert [item["episode"] for item in app.actions(since=timestamp)["actions"]] == [late["episode"]]


def test_since_zero_gives_everything_however_old_in_upload_order(app):
    sent = [event(timestamp=f"{year}-01-01T00:00:00Z") for year in (2030, 1960, 2005)]
    app.upload(*sent)
    assert app.since(0)["events"] == sent
    assert len(app.actions(since=0)["actions"]) == 3


@pytest.mark.parametrize(
    "query", ["", "since=", "since=soon", "since=-1", "since=1&since=2", "since=%00", "since=" + "9" * 30]
)
def test_since_is_required(app, query):
    assert refusal(app.get(f"{app.events}?{query}"), 400)["details"] == {"parameter": "since"}


def test_timestamp_from_the_future_is_brought_back(app):
    timestamp = app.since(10**17)["timestamp"]
    app.upload(event())
    assert app.since(timestamp)["events"] == [event()]


def test_purge_repeats_nothing(app):
    app.upload(event(0), event(1))
    timestamp = app.device("phone")["timestamp"]
    Event.objects.filter(episode=event(0)["episode"]).delete()
    assert feed.purge(Event, timedelta(0)) == 1
    app.upload(event(2))
    assert app.since(timestamp)["events"] == app.device("phone")["events"] == [event(2)]


def test_resync_starts_everyone_again_once(app):
    app.upload(event())
    timestamp = app.device("phone")["timestamp"]
    feed.resync(Event)
    again = app.since(timestamp)
    assert (again["since"], again["events"]) == (0, [event()])
    assert app.device("phone") == again
    assert app.since(again["timestamp"])["events"] == app.device("phone")["events"] == []


def test_each_device_has_its_own_cursor_under_both_urls(app):
    app.upload(event(0, device="phone"))
    first = app.device("phone")
    app.upload(event(1))
    second = app.follow(f"{app.events}/device/phone/")
    assert (first["since"], first["events"]) == (0, [event(0, device="phone")])
    assert (second["since"], second["events"]) == (first["timestamp"], [event(1)])
    assert app.device("phone")["events"] == []
    assert len(app.device("car")["events"]) == 2


def test_reset_starts_a_device_again(app):
    app.upload(event())
    app.device("phone")
    assert app.device("phone", "?reset=false")["events"] == []
    assert app.device("phone", "?reset=True")["events"] == [event()]
    assert app.device("phone")["events"] == []


def test_head_moves_resets_and_creates_nothing(app):
    app.upload(event(0))
    app.device("phone")
    app.upload(event(1))
    for url in (PHONE, f"{PHONE}?reset=true", f"{app.events}/device/car"):
        assert app.head(url).status_code == 200
    assert app.device("phone")["events"] == [event(1)]
    assert Device.objects.get().name == "phone"


def test_lost_response_is_recovered_with_since(app):
    last = app.device("phone")["timestamp"]
    app.upload(event())
    app.device("phone")
    assert app.device("phone")["since"] != last
    assert app.since(last)["events"] == [event()]


@pytest.mark.parametrize("url", [f"{PHONE}?reset=maybe", f"{PHONE}?since=0", "/user/ann/device/a%00b/events"])
def test_bad_device_request_creates_nothing(app, url):
    refusal(app.get(url), 400)
    assert not Device.objects.exists()


def test_nothing_is_cacheable(app, many):
    urls = [PHONE, link(app, PHONE), f"{app.events}?since={10**17}", app.episodes]
    assert [app.get(url)["Cache-Control"] for url in urls] == ["no-store"] * 4


def test_only_a_result_above_the_size_is_redirected(app, configure):
    configure(MAX_INLINE_EVENTS=5)
    app.upload(*FIVE)
    assert app.get(f"{app.events}?since=0").status_code == 200
    app.upload(event(5))
    response = app.get(f"{app.events}?since=0")
    assert response.status_code == 303
    assert response["Location"].startswith("http://testserver/user/ann/events/response/")
    assert response["Link"] == f'<{response["Location"]}>; rel="related"'


def test_prepared_range_is_fixed_and_has_two_urls(app, many):
    url = link(app, f"{app.events}?since=0")
    app.upload(event(5))
    prepared = body(app.get(url))
    assert prepared["events"] == FIVE
    assert body(app.get(url.replace("/response/", "/"))) == prepared
    assert app.since(prepared["timestamp"])["events"] == [event(5)]


def test_unknown_altered_and_borrowed_ids_are_not_found(app, other, many):
    url = link(app, f"{app.events}?since=0")
    for wrong in (f"{app.events}/response/1", f"{app.events}/é%00.x", url.replace("/response/", "/response/A")):
        refusal(app.get(wrong), 404)
    refusal(other.get(url.replace("/ann/", "/bob/")), 404)


def test_retry_after_expiry_loses_nothing(app, many, monkeypatch):
    url, later = link(app, PHONE), time.time() + 3601
    monkeypatch.setattr(time, "time", lambda: later)
    assert refusal(app.get(url), 410)["code"] == "expired"
    assert app.device("phone")["events"] == FIVE
    assert app.device("phone")["events"] == []


def test_resync_expires_a_prepared_response(app, many):
    url = link(app, PHONE)
    feed.resync(Event)
    refusal(app.get(url), 410)


def test_cursor_stays_until_the_last_byte_is_taken(app, many):
    url = link(app, PHONE)
    assert app.head(url).getvalue() == b""
    parts, received = app.get(url).streaming_content, b""
    while not received.endswith(b"]}"):
        received += next(parts)
    assert Device.objects.get().cursor == 0
    assert list(parts) == []
    assert Device.objects.get().cursor == json.loads(received)["timestamp"]


@pytest.mark.django_db(transaction=True)
def test_abandoned_download_is_sent_again(app, many):
    response = app.get(link(app, PHONE))
    next(response.streaming_content), next(response.streaming_content)
    response.close()
    assert app.device("phone")["events"] == FIVE


def test_old_link_neither_rewinds_a_cursor_nor_undoes_a_reset(app, many):
    body(app.get(oldest := link(app, PHONE)))
    app.upload(*(event(n) for n in range(5, 8)))
    body(app.get(newer := link(app, PHONE)))
    body(app.get(oldest))
    assert app.device("phone")["events"] == []
    link(app, f"{PHONE}?reset=true")
    body(app.get(newer))
    assert len(app.device("phone")["events"]) == 8


def test_wsgi_response_reads_one_chunk_at_a_time(app, many):
    parts = app.get(link(app, PHONE)).streaming_content
    with CaptureQueriesContext(connection) as queries:
        progress = [(part.count(b'"action"'), len(queries)) for part in parts]
    # Each chunk is measured, then read.
    assert progress == [(0, 0), (2, 2), (2, 4), (1, 6), (0, 6)]


def test_asgi_response_reads_one_chunk_at_a_time(app, many):
    url, statements = link(app, PHONE).removeprefix("http://testserver"), []

    def note(execute, sql, *rest):
        statements.append(sql)
        return execute(sql, *rest)

    async def download():
        response = await AsyncClient().get(url, headers={"Authorization": basic("ann")})
        statements.clear()
        return [(part.count(b'"action"'), len(statements)) async for part in response]

    with connection.execute_wrapper(note):
        assert async_to_sync(download)() == [(0, 0), (2, 2), (2, 4), (1, 6), (0, 6)]
    assert app.device("phone")["events"] == []


def test_link_uses_the_public_url(app, settings):
    settings.FIELDSPACE = {"PUBLIC_URL": "https://pods.example", "GPODDER": {"MAX_INLINE_EVENTS": 1}}
    app.upload(*FIVE)
    assert link(app, PHONE).startswith("https://pods.example/user/ann/events/response/")
