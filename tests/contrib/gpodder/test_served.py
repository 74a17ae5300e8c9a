"""Real clients against the example project under daphne."""

import socket
import threading

import pytest
from mygpoclient import api, http

from tests.support.gpodder import FEED, basic, event
from tests.support.threads import in_parallel

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_unmodified_mygpoclient_syncs_with_a_client_of_the_draft(server):
    client = api.MygPodderClient("demo", "fieldspace", server.url)
    since = client.download_episode_actions().since
    for number in range(5):
        action = api.EpisodeAction(FEED, f"é{number}.mp3", "play", "laptop", "2026-01-21T10:30:00", 0, number, 60)
        uploaded = client.upload_episode_actions([action])
        changes = client.download_episode_actions(since)
        assert [item.to_dictionary() for item in changes.actions] == [action.to_dictionary()]
        assert client.download_episode_actions(uploaded).actions == []
        since = changes.since
        with pytest.raises(http.BadRequest):
            client.upload_episode_actions([api.EpisodeAction(FEED, "", "new")])
    with server.client() as draft:
        sent = event(podcast="https://é.example/?a=1&b=2", timestamp="2026-01-21T12:30:00.25+02:00", total=60)
        assert draft.post("/user/demo/events", json={"events": [sent]}).status_code == 204
        assert len(draft.get("/user/demo/events?since=0").json()["events"]) >= 6
    since = client.upload_episode_actions([api.EpisodeAction(FEED, "undated.mp3", "delete")])
    assert [item.episode for item in client.download_episode_actions(since).actions] == [sent["episode"], "undated.mp3"]
    [seen] = client.download_episode_actions(podcast=sent["podcast"]).actions
    assert (seen.timestamp, seen.total) == ("2026-01-21T10:30:00", None)
    assert len(client.download_episode_actions(device_id="laptop").actions) == 5
    with pytest.raises(http.Unauthorized):
        api.MygPodderClient("demo", "wrong", server.url).download_episode_actions()


def test_two_devices_uploading_and_polling_at_once_get_everything_once(server):
    sent = {name: [event(f"{name}-{n}", device=name) for n in range(120)] for name in ("phone", "car")}
    finished = {name: threading.Event() for name in sent}

    def upload(name):
        try:
            with server.client("demo2") as client:
                for start in range(0, 120, 3):
                    response = client.post("/user/demo2/events", json={"events": sent[name][start : start + 3]})
                    assert response.status_code == 204
        finally:
            finished[name].set()

    def poll(url):
        seen, since, last = [], 0, False
        with server.client("demo2") as client:
            while not last:
                last = all(done.is_set() for done in finished.values())
                reply = client.get(url.format(since)).json()
                assert reply["since"] == since
                seen, since = seen + reply["events"], reply["timestamp"]
        return seen

    urls = ["/user/demo2/device/phone/events", "/user/demo2/events/device/car", "/user/demo2/events?since={}"]
    jobs = [lambda name=name: upload(name) for name in sent] + [lambda url=url: poll(url) for url in urls]
    _, _, phone, car, explicit = in_parallel(*jobs)
    assert phone == car == explicit
    assert {name: [item for item in phone if item["device"] == name] for name in sent} == sent


def test_50000_events_go_up_at_once_and_survive_a_dropped_download(server):
    sent = [event(f"{'long/' * 30}{n}", action="play", position=n, device="phone") for n in range(50_000)]
    with server.client("admin", timeout=120) as client:
        assert client.post("/user/admin/events", json={"events": [*sent, event()]}).status_code == 413
        assert client.post("/user/admin/events", json={"events": sent}).status_code == 204
        path = client.get("/user/admin/device/car/events").headers["Location"].removeprefix(server.url)
        with socket.create_connection(("127.0.0.1", server.port)) as dropped:
            request = f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {basic('admin', 'fieldspace')}\r\n\r\n"
            dropped.sendall(request.encode())
            assert dropped.recv(12) == b"HTTP/1.1 200"
        actions = api.MygPodderClient("admin", "fieldspace", server.url).download_episode_actions(0).actions
        assert [action.position for action in actions] == list(range(50_000))
        assert client.get("/user/admin/device/car/events", follow_redirects=True).json()["events"] == sent
        assert client.get("/user/admin/device/car/events").json()["events"] == []
    assert "Traceback" not in server.log.read_text()
    assert "Warning" not in server.log.read_text()
