import datetime
import functools

import pytest
from asgiref.sync import async_to_sync
from django.core.exceptions import ValidationError
from hypothesis import given, settings
from hypothesis import strategies as st

from django_fieldspace import feed, state
from django_fieldspace.live.sources import StateSource
from django_fieldspace.models import documents
from django_fieldspace.models.state import StateSection
from tests.support.callers import Caller, refusal
from tests.support.threads import in_parallel

pytestmark = pytest.mark.django_db


def test_update_merges_and_replace_does_not():
    assert state.get("playback") is None
    state.update("playback", {"at": 1, "track": {"id": "a", "art": "x"}})
    assert (
        state.update("playback", {"track": {"art": None}}) == state.get("playback") == {"at": 1, "track": {"id": "a"}}
    )
    assert state.replace("playback", {"day": datetime.date(2020, 1, 2)}) == {"day": "2020-01-02"}
    assert [state.delete("playback"), state.delete("playback"), state.get()] == [True, False, {}]
    assert state.update("playback", {"new": 1}) == {"new": 1}


def test_users_section_takes_the_place_of_the_providers(ann, bob):
    state.update("playback", {"shared": 1})
    state.update("playback", {"mine": 1}, user=ann.user)
    assert [state.get("playback", caller.user) for caller in (ann, bob)] == [{"mine": 1}, {"shared": 1}]
    assert [caller.get("/api/state").json()["state"]["playback"] for caller in (ann, bob)] == [
        {"mine": 1},
        {"shared": 1},
    ]
    state.delete("playback", ann.user)
    assert state.get("playback", ann.user) == {"shared": 1}
    ann.user.delete()
    assert StateSection.all_objects.count() == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ws", {}),
        ("a.b", {}),
        ("", {}),
        ("a", [1]),
        ("a", {"b": object()}),
        ("a", {"b": "\0"}),
        ("a", {"b": float("nan")}),
    ],
)
def test_invalid_state_is_refused(name, value):
    with pytest.raises(ValidationError):
        state.update(name, value)
    assert state.get() == {}


def test_declared_schema_is_enforced(settings):
    settings.FIELDSPACE = {"STATE_SECTIONS": {"a": {"schema": {"properties": {"n": {"type": "integer"}}}}}}
    with pytest.raises(ValidationError, match=r"At \$\.n"):
        state.update("a", {"n": "x"})


@pytest.mark.django_db(transaction=True)
def test_concurrent_updates_to_different_keys_all_survive():
    def work(key):
        for n in range(10):
            state.update("shared", {f"{key}{n}": n})

    in_parallel(*(functools.partial(work, key) for key in "abcdef"))
    assert len(state.get("shared")) == 60


@pytest.mark.django_db(transaction=True)
def test_async_twins():
    async def work():
        await state.areplace("a", {"x": 1})
        await state.aupdate("a", {"y": 2})
        return await state.aget("a"), await state.adelete("a")

    assert async_to_sync(work)() == ({"x": 1, "y": 2}, True)


def test_state_over_http(ann, settings):
    settings.FIELDSPACE = {"PROVIDER_ID": "com.example.a", "STATE_SECTIONS": {"queue": {"refresh_interval_seconds": 2}}}
    state.update("playback", {"at": 1})
    whole, section = ann.get("/api/state"), ann.get("/api/state/playback/")
    assert whole.json() == {
        "channel_id": "com.example.a",
        "provider_id": "com.example.a",
        "timestamp": whole.json()["timestamp"],
        "state": {"playback": {"at": 1}, "queue": {}},
        "metadata": {"refresh_interval_seconds": 2},
    }
    assert datetime.datetime.fromisoformat(whole.json()["timestamp"]).tzinfo == datetime.UTC
    assert (section.json()["state"], section.json()["metadata"]) == (
        {"playback": {"at": 1}},
        {"refresh_interval_seconds": 5},
    )
    assert ann.get("/api/state/queue").json()["state"] == {"queue": {}}
    refusal(ann.get("/api/state/nothing"), 404)

    def polls():
        urls = {"/api/state": whole, "/api/state/playback": section}
        return [ann.send("GET", url, If_None_Match=seen["ETag"]).status_code for url, seen in urls.items()]

    state.update("playback", {"at": 1})
    assert polls() == [304, 304]
    state.update("queue", {"items": []})
    assert polls() == [200, 304]


def test_state_needs_authentication_unless_public(settings):
    refusal(Caller().get("/api/state"), 401)
    settings.FIELDSPACE = {"STATE_PUBLIC": True}
    assert Caller().get("/api/state").json()["state"] == {}


@pytest.mark.parametrize("path", ["state/stream", "state/ws", "notes/stream", "notes/ws"])
def test_under_wsgi_a_stream_points_to_polling(ann, path):
    error = refusal(ann.send("GET", f"/api/{path}", Accept="text/event-stream"), 400)
    assert error["details"] == {"poll": f"http://testserver/api/{path.partition('/')[0]}"}
    assert "ASGI" in error["message"]


keys = st.sampled_from("ab")
values = st.dictionaries(
    keys, st.recursive(st.integers(0, 1), lambda inner: st.dictionaries(keys, inner), max_leaves=3)
)
writes = st.tuples(st.sampled_from(["update", "replace", "delete", "remove", "purge"]), keys, values, st.booleans())


def test_client_that_merges_each_event_is_exact_live_and_on_resuming(ann):
    source = StateSource(str(ann.user.pk))

    def apply(held, update):
        return documents.merged({} if update.resync else held, update.patch or {})

    @settings(max_examples=60)
    @given(st.lists(st.lists(writes, min_size=1, max_size=3), min_size=2, max_size=3))
    def check(rounds):
        StateSection.all_objects.all().hard_delete()
        update = source.read(None)
        live = resumed = update.patch
        for round_ in rounds:
            for action, name, value, own in round_:
                user = ann.user if own else None
                if action == "remove":
                    StateSection.all_objects.filter(name=name).hard_delete()
                elif action == "purge":
                    feed.purge(StateSection, datetime.timedelta(0))
                else:
                    getattr(state, action)(name, *[value] * (action != "delete"), user=user)
            resumed = apply(resumed, source.read(update.progress.head))
            live = apply(live, update := source.read(update.progress))
            assert live == resumed == state.get(user=ann.user)

    check()
