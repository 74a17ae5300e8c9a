"""Podcast apps against the example project under daphne: mygpoclient itself, and replays of AntennaPod and Kasts."""

import itertools
import random
from datetime import datetime, timedelta
from urllib.parse import unquote

import pytest
from mygpoclient import api, http

from tests.contrib.gpodder.replays import AntennaPod, Kasts
from tests.support.gpodder import FEED
from tests.support.threads import in_parallel

pytestmark = pytest.mark.slow

FEEDS = [
    "https://example.org/news.xml",
    "https://example.org/two%20words.xml",
    "https://example.org/caf%C3%A9?format=rss&key=1",
    "http://example.org/old.xml",
]
USERS = [f"listener{number}" for number in range(12)]


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def unused_names(server):
    server.run(f"[User.objects.create_user(name, password='fieldspace') for name in {USERS}]")
    yield iter(USERS)
    assert "Traceback" not in server.log.read_text()


@pytest.fixture
def name(unused_names):
    return next(unused_names)


@pytest.fixture
def phone(server, name):
    with server.client(None) as client:
        yield AntennaPod(client, name, "phone_1")


@pytest.fixture
def laptop(server, name):
    with server.client(None) as client:
        yield Kasts(client, name, "kasts-Laptop.local")


def play(number, episode, **fields):
    """Each number has a time and a position of its own."""
    return {
        "podcast": FEED,
        "episode": f"https://example.org/{episode}.mp3",
        "action": "play",
        "timestamp": (datetime(2026, 1, 1) + timedelta(seconds=number)).isoformat(),
        "started": 0,
        "position": number,
        "total": 100_000,
        **fields,
    }


def start(*apps):
    for app in apps:
        app.set_up()
    settle(*apps)


def settle(*apps):
    for app in apps * 2:
        app.sync_now()


def on_the_server(server, name):
    return {unquote(url) for url in api.MygPodderClient(name, "fieldspace", server.url).get_subscriptions("any")}


def test_unmodified_mygpoclient_does_devices_subscriptions_and_episodes(server, name):
    """Each client object answers only three challenges, so cookies carry nearly all of this."""
    desk = api.MygPodderClient(name, "fieldspace", server.url)
    car = api.MygPodderClient(name, "fieldspace", server.url)
    assert desk.update_device_settings("desk", "Büro", "desktop") is True
    assert car.update_device_settings("car") is True
    subscriptions = car.pull_subscriptions("car").since
    episodes = car.download_episode_actions().since
    for number, url in enumerate(FEEDS):
        previous = FEEDS[:number][-1:]
        assert desk.update_subscriptions("desk", [url], previous).update_urls == []
        changes = car.pull_subscriptions("car", subscriptions)
        assert (changes.add, changes.remove) == ([url], previous)
        assert car.get_subscriptions("car") == [url]
        subscriptions = changes.since

        action = api.EpisodeAction(url, "é.mp3", "play", "desk", "2026-01-21T10:30:00", 0, number, 60)
        desk.upload_episode_actions([action])
        changes = car.download_episode_actions(episodes)
        assert [item.to_dictionary() for item in changes.actions] == [action.to_dictionary()]
        episodes = changes.since

    assert desk.put_subscriptions("desk", FEEDS[:2]) is True
    changes = car.pull_subscriptions("car", subscriptions)
    assert (changes.add, changes.remove) == (FEEDS[:2], FEEDS[3:])
    assert desk.update_subscriptions("desk", [f" {FEED}"]).update_urls == [(f" {FEED}", FEED)]
    with pytest.raises(http.BadRequest):
        desk.update_device_settings("desk", type="toaster")
    devices = [(item.device_id, item.caption, item.type, item.subscriptions) for item in car.get_devices()]
    assert devices == [("car", "car", "other", 3), ("desk", "Büro", "desktop", 3)]


def test_first_syncs_merge_what_each_app_had(server, name, phone, laptop):
    phone.feeds = set(FEEDS[:3])
    laptop.feeds = {unquote(FEEDS[1]), FEEDS[3]}
    for number in range(1, 71):
        phone.play(play(number, number))
    phone.set_up()
    phone.sync_now()
    start(laptop)
    settle(phone, laptop)
    assert phone.podcasts == laptop.podcasts == on_the_server(server, name) == set(map(unquote, FEEDS))
    assert len(phone.feeds) == len(laptop.feeds) == 4
    assert (len(laptop.heard), phone.heard) == (70, [])
    laptop.log_out()
    phone.call("GET", f"devices/{name}.json")


def act(app, chance, numbers):
    for url in chance.sample(FEEDS, chance.randrange(3)):
        held = [own for own in app.feeds if unquote(own) == unquote(url)]
        if held:
            app.unsubscribe(*held)
        else:
            app.subscribe(url)
    for _ in range(chance.choice([0, 1, 2, 35])):
        odd = chance.choice([{}, {}, {"guid": "g"}, {"guid": " "}, {"total": -1}, {"started": -7}])
        app.play(play(next(numbers), chance.randrange(20), **odd))
    if chance.random() < 0.2:
        app.restart()


def interleave(chance, syncs):
    while syncs:
        sync = chance.choice(syncs)
        if next(sync, "finished") == "finished":
            syncs.remove(sync)


def assert_heard_once(app, numbers):
    heard = [action["position"] for action in app.heard]
    assert len(heard) == len(set(heard))
    assert numbers <= set(heard)


@pytest.mark.parametrize("seed", [1, 2])
def test_antennapod_and_kasts_converge_however_their_requests_interleave(server, name, phone, laptop, seed):
    chance = random.Random(seed)
    numbers = itertools.count(1)
    played = {phone: set(), laptop: set()}
    start(phone, laptop)
    for number in range(1, 25):
        for app in (phone, laptop):
            act(app, chance, numbers)
            played[app] |= {action["position"] for action in app.unsent}
        if chance.random() < 0.15:
            laptop.push()
        interleave(chance, [app.sync() for app in (phone, laptop) if chance.random() < 0.8])
        if number % 4 == 0:
            settle(phone, laptop)
            assert phone.podcasts == laptop.podcasts == on_the_server(server, name)
            assert phone.plays == laptop.plays
    assert_heard_once(phone, played[laptop])
    assert_heard_once(laptop, played[phone])


def test_apps_that_sync_at_the_same_time_converge(server, name, phone, laptop):
    def use(app, first):
        for number in range(first, first + 10):
            app.subscribe(f"https://example.org/{number}.xml")
            app.play(play(number, number))
            app.sync_now()

    start(phone, laptop)
    in_parallel(lambda: use(phone, 10), lambda: use(laptop, 20))
    settle(phone, laptop)
    assert phone.podcasts == laptop.podcasts == {f"https://example.org/{number}.xml" for number in range(10, 30)}
    assert_heard_once(phone, set(range(20, 30)))
    assert_heard_once(laptop, set(range(10, 20)))


@pytest.mark.parametrize("wanted", [True, False])
def test_kasts_ends_with_its_own_change_that_a_download_undid(server, name, phone, laptop, wanted):
    def set_subscribed(app, subscribed):
        (app.subscribe if subscribed else app.unsubscribe)(FEED)

    if not wanted:
        phone.subscribe(FEED)
    start(phone, laptop)
    for subscribed in (wanted, not wanted):
        set_subscribed(phone, subscribed)
        phone.sync_now()
    set_subscribed(laptop, wanted)
    settle(laptop, phone)
    assert laptop.feeds == phone.feeds == on_the_server(server, name) == ({FEED} if wanted else set())


def test_a_cookie_jar_sends_the_login_to_api_2_alone(name, phone):
    phone.log_in()

    def carries_login(path):
        return "gpodder_login=" in phone.http.build_request("GET", path).headers.get("Cookie", "")

    for folder in ("auth", "devices", "episodes", "subscriptions", "sync-devices"):
        assert carries_login(f"/api/2/{folder}/{name}.json")
    for path in ("/", "/admin/", "/api/articles", "/api/20/", f"/user/{name}/events", f"/subscriptions/{name}.json"):
        assert not carries_login(path)
