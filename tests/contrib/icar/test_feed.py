import base64
import random
import re
from datetime import timedelta

import pytest

from django_fieldspace import feed
from django_fieldspace.contrib.icar.datasets import get_datasets, read_changes
from django_fieldspace.contrib.icar.models import Grant, Resource
from django_fieldspace.contrib.icar.resources import Location
from tests.support.callers import refusal
from tests.support.icar import CONTEXT, Follower, deletion, grant, pushed, resource, run, sent_deletion, stored
from tests.testapp.models import Task


def test_datasets_are_listed_with_links_and_types(root):
    listed = root.get("/datasets").json()
    assert [item["name"] for item in listed] == ["inbox", "second", "drop", "own", "everything"]
    assert listed[0] == {"name": "inbox", "url": "/datasets/inbox", "changes": "/datasets/inbox/changes"}
    assert listed[3]["containedTypes"] == ["tag", "note", "task", "folder"]
    assert [root.get(item["url"] + "/").json() for item in listed] == listed


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/datasets/nope", 404),
        ("/datasets/%00/changes", 404),
        ("/datasets/inbox/nope", 404),
        ("/datasets/drop/changes", 405),
        ("/datasets/inbox/resources", 405),
        ("/datasets/inbox/changes?limit=0", 400),
        ("/datasets/inbox/changes?limit=%C2%B2", 400),
    ],
)
def test_wrong_requests_are_refused_in_the_envelope(root, path, status):
    refusal(root.get(path), status)


def test_an_empty_page_has_a_token_that_needs_no_escaping(root):
    context, continuation = root.get("/datasets/everything/changes").json()
    assert context == CONTEXT
    assert re.fullmatch("[A-Za-z0-9]+", continuation["token"])
    assert base64.b64decode(continuation["token"], validate=True)


def test_resources_come_back_as_pushed_and_in_order(root):
    odd = {"z": [1.5, None, True, 10**30, 1e300], "a": {"'); --": "Päivikki \u2028 🐄"}, "id": "@context"}
    items = [resource(name, **odd) for name in "caebd"]
    pushed(root, *items)
    follower = Follower(root, limit=2)
    pages = list(iter(follower.step, []))
    assert pages == [items[:2], items[2:4], items[4:]]
    assert list(pages[0][0]) == list(items[0])


def test_a_deletion_keeps_only_what_identifies_the_resource(root):
    pushed(root, resource("a/b", "x/y", scheme="https://s/%2F", name="secret"), resource("c", 2))
    follower = Follower(root).caught_up()
    pushed(root, deletion("a/b", "x/y", scheme="https://s/%2F", name="secret"))
    Resource.objects.filter(source_id="c").delete()
    assert follower.poll() == [sent_deletion("a/b", "x/y", scheme="https://s/%2F"), sent_deletion("c", 2)]


def test_a_resource_that_moves_is_deleted_only_for_those_who_lose_it(root, ann, bob):
    grant(ann, "1")
    grant(bob, "2")
    pushed(root, resource("cow", 1))
    left, joined, both = (Follower(caller).caught_up() for caller in (ann, bob, root))
    pushed(root, resource("cow", 2))
    assert left.poll() == [sent_deletion("cow", 1)]
    assert joined.poll() == both.poll() == [resource("cow", 2)]
    pushed(root, deletion("cow", 2))
    assert left.poll() == []
    assert joined.poll() == both.poll() == [sent_deletion("cow", 2)]


def test_a_new_type_or_source_is_one_change(root):
    pushed(root, resource("cow"))
    follower = Follower(root, limit=1).caught_up()
    pushed(root, changed := resource("cow", kind="icarOther", source="dairy"))
    assert follower.poll() == [changed]


def test_a_source_id_reused_in_another_part_of_a_dataset_stays(root):
    pushed(root, resource("cow"), dataset="second")
    follower = Follower(root, "everything").caught_up()
    pushed(root, deletion("cow"), dataset="second")
    pushed(root, resource("cow", name="new"))
    assert follower.poll() == [resource("cow", name="new")]


def test_a_store_hears_nothing_of_another(root):
    follower = Follower(root).caught_up()
    pushed(root, resource("a"), resource("b"), dataset="second")
    pushed(root, deletion("a"), dataset="second")
    assert follower.poll() == []


def test_large_resources_make_shorter_pages(root, configure):
    configure(MAX_PAGE_BYTES=2500)
    pushed(root, *(resource(str(n), text="x" * (5000 if n == 3 else 1000)) for n in range(6)))
    pages = list(iter(Follower(root).step, []))
    assert [item["meta"]["sourceId"] for page in pages for item in page] == list("012345")
    assert max(map(len, pages)) == 2


@pytest.mark.parametrize("cause", ["purge", "resync", "forced", "given all", "left", "reconfigured"])
def test_a_token_that_cannot_be_followed_starts_a_full_sync(root, ann, configure, cause):
    grant(ann, "1", "3")
    pushed(root, resource("a"), resource("b"), resource("c", 2), resource("d", 3))
    follower, expected = Follower(ann, "everything").caught_up(), {"b", "d"}
    pushed(root, deletion("a"))
    if cause == "purge":
        feed.purge(Resource, timedelta(0))
    elif cause == "resync":
        feed.resync(Task)
    elif cause == "forced":
        assert "inbox, everything" in run("icar_resync", "inbox")
    elif cause == "given all":
        Grant.objects.create(user=ann.user, dataset="*", all_locations=True)
        expected.add("c")
    elif cause == "left":
        Grant.objects.filter(location_id="3").delete()
        pushed(root, resource("secret", 3))
        expected.remove("d")
    else:
        configure(DATASETS={"everything": {"STORES": ["inbox"]}})
    assert set(follower.caught_up().caught_up().held) == expected
    assert follower.full_syncs == 1


def places_of(items):
    return sorted((item["location"]["id"], item["meta"].get("isDeleted", False)) for item in items)


def test_a_change_of_grants_sends_only_the_resources_gained_and_lost(root, ann):
    grant(ann, "1")
    pushed(root, resource("a"), resource("b", 2), resource("c", 3))
    moved, _ = (Task.objects.create(team=team) for team in "11")
    Task.objects.filter(pk=moved.pk).update(team="2")
    follower = Follower(ann, "everything", limit=1).caught_up()
    grant(ann, "2")
    assert places_of(follower.poll()) == [("2", False)] * 2
    Grant.objects.filter(location_id="2").delete()
    assert places_of(follower.poll()) == [("2", True)] * 2
    assert (follower.held, follower.full_syncs) == (Follower(ann, "everything").caught_up().held, 0)


def test_feed_can_leave_out_rows_of_a_model_with_a_field_named_key(root):
    narrowed = feed.Feed(Resource.objects.exclude(source_id="a"), feed.Audience(feed.ALL_SCOPES))
    cursor = narrowed.changes().cursor
    pushed(root, resource("a"))
    [change] = narrowed.changes(cursor).changes
    assert (change.id, change.deleted) == (Resource.objects.get().key, True)


def test_a_deletion_does_not_say_that_its_row_went_to_a_lost_location(ann):
    grant(ann, "1", "2")
    Task.objects.create(team="1")
    follower = Follower(ann, "everything").caught_up()
    Grant.objects.filter(location_id="2").delete()
    follower.poll()
    Task.objects.update(team="2")
    assert places_of(follower.poll()) == [("1", True)]


def test_a_token_from_before_the_client_was_remembered_goes_on(ann):
    grant(ann, "1")
    Task.objects.create(team="1")
    feed.Feed(Task, feed.Audience(["2"], reader="another")).changes()
    follower = Follower(ann, "everything")
    places = frozenset([Location("herd", "1")])
    follower.token = read_changes(get_datasets()["everything"], places, limit=10).token
    assert follower.poll() == []
    grant(ann, "2")
    Task.objects.create(team="2")
    assert (places_of(follower.poll()), follower.full_syncs) == ([("2", False)], 0)


def test_a_purge_or_reset_elsewhere_costs_a_client_nothing(root, ann):
    grant(ann, "1")
    pushed(root, resource("a"), resource("b", 2))
    follower = Follower(ann).caught_up()
    pushed(root, deletion("b", 2))
    feed.purge(Resource, timedelta(0))
    run("icar_resync", "second")
    assert (follower.poll(), follower.full_syncs) == ([], 0)


def test_a_garbled_token_is_refused(root):
    token = Follower(root).caught_up().token
    flipped = token[:30] + ("A" if token[30] != "A" else "B") + token[31:]
    for garbled in ("nonsense", "%00", "ä", "AAAA", token[:-4], token + "AAAA", flipped):
        assert refusal(root.get(f"/datasets/inbox/changes?since={garbled}"), 400)["details"] == {"parameter": "since"}
    assert "another dataset" in refusal(root.get(f"/datasets/second/changes?since={token}"), 400)["message"]


@pytest.mark.parametrize("seed", range(3))
def test_followers_end_with_exactly_what_they_may_see(root, ann, bob, seed):
    chance = random.Random(seed)
    grant(ann, "1")
    grant(bob, "1", "2")
    followers = {herds: Follower(caller, limit=2) for herds, caller in (("1", ann), ("12", bob), ("123", root))}
    for step in range(60):
        make = chance.choice([resource, resource, deletion])
        pushed(root, make(chance.choice("abcdef"), chance.choice("123"), kind=chance.choice("xy"), step=step))
        if chance.random() < 0.05:
            feed.purge(Resource, timedelta(0))
        chance.choice(list(followers.values())).step()
    for herds, follower in followers.items():
        visible = {key: item for key, item in stored().items() if item["location"]["id"] in herds}
        assert follower.caught_up().held == visible
