"""The example's player, as a FieldSpace client that knows only the manifest would drive it."""

import functools
import json

import jsonschema
import pytest

from tests.support.threads import in_parallel

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def manifest(server):
    with server.client(None) as anyone:
        return anyone.get("/.well-known/fieldspace").json()


@pytest.fixture(scope="module")
def call(server, manifest):
    """Gives the new state, or the error's code."""

    def call(action_id, **parameters):
        [action] = [capability for capability in manifest["capabilities"] if capability["id"] == action_id]
        with server.client(None, headers={"Authorization": f"Bearer {server.token}"}) as client:
            reply = client.post(action["endpoint"], json=parameters).json()
        if not reply["success"]:
            return reply["error"]["code"]
        jsonschema.validate(parameters, action["schema"]["input"])
        jsonschema.validate(reply, action["schema"]["output"])
        return reply["result"]["new_state"]

    return call


def test_manifest_with_actions_is_valid(manifest, third_party_data):
    jsonschema.validate(manifest, json.loads((third_party_data / "fieldspace" / "manifest.schema.json").read_text()))
    actions = {capability["id"] for capability in manifest["capabilities"] if capability["type"] == "action"}
    assert actions >= {"play", "pause", "seek", "next"}
    assert manifest["authentication"] == {"required": True, "methods": ["bearer"]}


def test_play_pause_seek_and_next(call):
    playback = call("play", item_id="3")["playback"]
    assert (playback["status"], playback["current_item_id"], playback["position_seconds"]) == ("playing", "3", 0)
    assert call("pause")["playback"]["status"] == "paused"
    assert call("seek", position_seconds=10**40)["playback"]["position_seconds"] == playback["duration_seconds"]
    assert call("seek", position_seconds=5)["playback"]["position_seconds"] == 5
    resumed = call("play")["playback"]
    assert (resumed["status"], resumed["position_seconds"]) == ("playing", 5)

    queue = call("add_to_queue", item_id="200")["queue"]["items"]
    assert [call("next")["playback"]["current_item_id"] for _ in queue] == queue
    assert call("next") == "queue_empty"


def test_a_video_that_is_played_leaves_the_queue(call):
    for item in ("30", "31"):
        call("add_to_queue", item_id=item)
    assert call("play", item_id="31")["queue"]["items"][-1] == "30"


def test_finish_moves_on_once_at_the_end_and_stops_after_the_last(call):
    while call("next") != "queue_empty":
        pass
    call("play", item_id="3")
    for item in ("40", "41"):
        before = call("add_to_queue", item_id=item)
    assert call("finish") == before

    call("seek", position_seconds=10**6)
    in_parallel(*[functools.partial(call, "finish")] * 4)
    after = call("finish")
    assert (after["playback"]["current_item_id"], after["queue"]["items"]) == ("40", ["41"])

    call("next")
    call("pause")
    paused = call("seek", position_seconds=10**6)
    assert call("finish") == paused
    call("play")
    last = call("finish")["playback"]
    assert (last["status"], last["current_item_id"], last["position_seconds"]) == ("stopped", "41", 0)


def test_a_listener_can_call_only_finish(server, manifest):
    actions = [capability for capability in manifest["capabilities"] if capability["type"] == "action"]
    with server.client("guest") as guest:
        replies = {action["id"]: guest.post(action["endpoint"], json={}) for action in actions}
    assert replies.pop("finish").status_code == 200
    refusals = {(reply.status_code, reply.json()["error"]["message"]) for reply in replies.values()}
    assert refusals == {(403, "Everyone shares this player, and your account can only listen.")}


def test_bad_input_leaves_the_state_as_it_was(server, call):
    with server.client() as demo:
        before = demo.get("/api/state")
        codes = [call("play", item_id=item) for item in ("9999", "x", 10**30, 1e308, True, None, [1], {})]
        codes += [call("seek", position_seconds=-1), call("seek"), call("pause", now=True)]
        assert set(codes) == {"bad_request"}
        assert demo.get("/api/state").headers["ETag"] == before.headers["ETag"]


def test_concurrent_additions_to_the_queue_all_stay(server, call):
    ids = [str(number) for number in range(100, 108)]
    in_parallel(*(functools.partial(call, "add_to_queue", item_id=item) for item in ids))
    assert set(call("remove_from_queue", item_id=ids[0])["queue"]["items"]) & set(ids) == set(ids[1:])


def test_actions_are_in_openapi_and_the_collections_come_first(server):
    with server.client(None) as anyone:
        schema = anyone.get("/api/schema?format=json").json()
    seek = schema["paths"]["/api/actions/seek/"]["post"]
    assert seek["requestBody"]["content"]["application/json"]["schema"]["required"] == ["position_seconds"]
    assert [parameter["name"] for parameter in seek["parameters"]] == ["Idempotency-Key"]
    assert seek["responses"]["4XX"]["content"]["application/json"]["schema"]["$ref"].endswith("/ActionFailure")
    groups = [tag["name"] for tag in schema["tags"]]
    used = {tag for path in schema["paths"].values() for operation in path.values() for tag in operation["tags"]}
    assert (groups[:2], set(groups) - used) == (["videos", "articles"], set())
