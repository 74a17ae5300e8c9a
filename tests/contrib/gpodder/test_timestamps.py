"""API 2's timestamps: seconds that fit 31 bits, and mean the same with one added."""

import random
import time
from types import SimpleNamespace

import pytest
from django.core.management import call_command

from django_fieldspace.contrib.gpodder import timelines
from django_fieldspace.contrib.gpodder.models import Mark
from tests.support.gpodder import App, body, event


class Clock(SimpleNamespace):
    """Moves only when it is told to, or slept on."""

    def time(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = Clock(now=int(time.time()))
    monkeypatch.setattr(timelines, "time", clock)
    return clock


class Episodes:
    def __init__(self, app):
        self.app = app

    def upload(self, number):
        return body(self.app.send_actions(event(number)))["timestamp"]

    def download(self, since):
        reply = self.app.actions(since=since)
        return [number_in(action["episode"]) for action in reply["actions"]], reply["timestamp"]


class Subscriptions(Episodes):
    def upload(self, number):
        return body(self.app.subscribe(f"https://example.org/{number}.xml"))["timestamp"]

    def download(self, since):
        reply = self.app.changes(since)
        return list(map(number_in, reply["add"])), reply["timestamp"]


def number_in(url):
    return int(url.rpartition("/")[2].partition(".")[0])


@pytest.fixture(params=[Episodes, Subscriptions])
def kind(request, app):
    return request.param


@pytest.fixture
def writer(kind):
    return kind(App("ann", "Writer"))


@pytest.fixture
def reader(kind):
    return kind(App("ann", "Reader"))


def test_an_empty_account_gets_the_time_of_day(reader, clock):
    assert reader.download(0) == ([], clock.now)


def test_every_timestamp_of_one_second_gives_exactly_what_came_later(writer, reader):
    given = [(0, reader.download(0)[1])]
    for number in range(1, 13):
        if number % 3:
            given.append((number, writer.upload(number)))
        else:
            writer.upload(number)
            given.append((number, reader.download(0)[1]))
    for number, timestamp in given:
        assert 1 < timestamp < 2**31 - 1
        for since in (timestamp, timestamp + 1):
            assert reader.download(since)[0] == list(range(number + 1, 13))


@pytest.mark.parametrize("lead", [4, 600])
def test_followers_get_each_change_once_whatever_the_time_of_day_does(kind, writer, clock, configure, lead):
    configure(MAX_LEAD_SECONDS=lead)
    chance = random.Random(lead)
    followers = [SimpleNamespace(feed=kind(App("ann", name)), since=0, heard=[]) for name in ("One", "Other")]

    def follow(follower):
        numbers, timestamp = follower.feed.download(follower.since)
        assert clock.now <= timestamp < 2**31 - 1
        follower.heard += numbers
        follower.since = timestamp + chance.randrange(2)

    for number in range(40):
        writer.upload(number)
        for follower in chance.choices(followers, k=chance.randrange(3)):
            clock.now += chance.choice([0, 0, 0, 1, 2, 60, -30])
            follow(follower)
    for follower in followers:
        follow(follower)
        assert follower.heard == list(range(40))


def test_a_first_sync_of_200_uploads_in_one_second_repeats_nothing(app):
    feed = Episodes(app)
    feed.download(0)
    given = [feed.upload(number) for number in range(200)]
    assert feed.download(given[-2] + 1)[0] == [199]
    assert feed.download(given[-1])[0] == []


def test_a_burst_runs_only_so_far_ahead(writer, reader, clock, configure):
    configure(MAX_LEAD_SECONDS=10)
    since = 0
    for number in range(20):
        uploaded = writer.upload(number)
        numbers, since = reader.download(since)
        assert numbers == [number]
        assert uploaded <= since <= clock.now + 10


def test_an_idle_account_stores_no_more_and_keeps_up_with_the_time(writer, reader, clock):
    since = writer.upload(0)
    for _ in range(3):
        clock.now += 3600
        numbers, since = reader.download(since + 1)
        assert (numbers, since) == ([], clock.now)
    assert Mark.objects.count() == 1


def test_an_uploads_timestamp_does_not_pass_another_apps_change(writer, reader):
    reader.download(0)
    assert reader.download(reader.upload(0) + 1)[0] == []
    writer.upload(1)
    reader.upload(2)
    assert reader.download(reader.upload(3) + 1)[0] == [1, 2, 3]


def test_nor_does_it_for_an_app_that_keeps_no_cookies(writer, reader):
    reader.download(0)
    writer.upload(1)
    reader.app.cookies.clear()
    assert reader.download(reader.upload(2) + 1)[0] == [1, 2]


def test_a_forgotten_timestamp_misses_nothing(writer, reader, configure):
    configure(MAX_TIMESTAMPS_PER_USER=6)
    given = [writer.upload(number) for number in range(15)]
    assert Mark.objects.count() <= 6
    for number, timestamp in enumerate(given):
        assert set(reader.download(timestamp + 1)[0]) >= set(range(number + 1, 15))
    assert reader.download(given[-3])[0] == [13, 14]


def test_an_apps_own_time_of_day_misses_nothing(writer, reader, clock):
    writer.upload(0)
    clock.now += 100
    since = clock.now
    clock.now += 100
    writer.upload(1)
    assert reader.download(since)[0] == [1]


def test_another_users_burst_does_not_show(kind, reader, other, clock):
    for number in range(3):
        kind(other).upload(number)
    assert reader.download(0) == ([], clock.now)


def test_a_millisecond_cursor_goes_on_and_is_answered_in_seconds(app, clock):
    app.upload(event(0))
    cursor = app.since()["timestamp"]
    app.upload(event(1))
    assert cursor > 2**31
    assert Episodes(app).download(cursor) == ([1], clock.now)


def test_a_resync_sends_every_action_again_once(app):
    feed = Episodes(app)
    since = feed.upload(0)
    call_command("fieldspace", "resync", "fieldspace_gpodder.Event")
    numbers, since = feed.download(since)
    assert numbers == [0]
    assert feed.download(since)[0] == []
