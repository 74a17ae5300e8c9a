"""The POST form of `sync`: named subscriptions to collections, or to parts of them."""

import pytest
from django.contrib.auth.models import Group
from django.core.cache import cache
from rest_framework import authentication, permissions, throttling
from rest_framework.test import APIClient

from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.testing import SyncReplica
from tests.keys import api as keys_api
from tests.keys import models as keys
from tests.paths import api as paths_api
from tests.paths import models as paths
from tests.support.callers import Caller, ids, refusal
from tests.support.consumers import event_source, on_event_loop
from tests.testapp.api import NoteViewSet, viewset_for
from tests.testapp.models import Folder, Note, Tag

pytestmark = pytest.mark.django_db(transaction=True)

TAGS = {"collection": "tags"}


def tags(**params):
    return {"collection": "tags", "params": params}


def post(caller, subscriptions, url="/api/sync", **others):
    return caller.send("POST", url, body={"subscriptions": subscriptions, **others})


@pytest.fixture
def labelled(db):
    Tag.objects.bulk_create(Tag(code=code, label=label) for code, label in zip("abcd", "xxxy", strict=True))


def test_parts_of_one_collection_are_read_in_the_order_given_each_with_its_total(ann, labelled):
    asked = {"y": tags(label="y"), "x": tags(label="x", fields="id"), "all": TAGS}
    first = post(ann, asked, limit=2).json()
    assert [(name, part["total"], ids(part["changes"])) for name, part in first["data"].items()] == [
        ("y", 1, ["d"]),
        ("x", 3, ["a"]),
    ]
    second = post(ann, asked, cursor=first["meta"]["cursor"]).json()
    assert second["data"]["x"] == {"reset": False, "changes": [{"id": "b"}, {"id": "c"}]}
    assert (list(second["data"]), second["data"]["all"]["total"]) == (["x", "all"], 4)


def test_cursors_that_were_read_apart_can_be_joined_and_the_later_entry_wins(ann, labelled):
    small, large = {"y": tags(label="y")}, {"x": tags(label="x")}
    first = post(ann, small).json()["meta"]["cursor"]
    begun = post(ann, large, limit=2).json()["meta"]["cursor"]
    finished = post(ann, large, cursor=begun).json()["meta"]["cursor"]
    Tag.objects.create(code="e", label="y")

    def changes_after(cursor, *others):
        joined = cursor + "".join(other[other.index("~") :] for other in others)
        parts = post(ann, small | large, cursor=joined).json()["data"]
        assert not any(part["reset"] for part in parts.values())
        return [(name, item["id"]) for name in parts for item in parts[name]["changes"] if "deleted" not in item]

    assert changes_after(first, finished) == changes_after(first, begun, finished) == [("y", "e")]
    assert changes_after(first, finished, begun) == [("y", "e"), ("x", "c")]


def test_record_moves_from_one_subscription_to_another(ann, labelled):
    asked = {"x": tags(label="x"), "y": tags(label="y"), "twin": tags(label="y")}
    replica = SyncReplica(ann, "/api/sync", asked, {"limit": 1})
    replica.assert_exact()
    Tag.objects.filter(code="a").update(label="y")
    replica.assert_exact()
    assert ({name: sorted(held) for name, held in replica.records.items()}, replica.resyncs) == (
        {"x": ["b", "c"], "y": ["a", "d"], "twin": ["a", "d"]},
        0,
    )


def test_only_a_subscription_that_is_new_or_changed_is_reset(ann, labelled):
    cursor = post(ann, {"kept": tags(label="x"), "changed": TAGS}).json()["meta"]["cursor"]
    data = post(ann, {"new": tags(label="x"), "changed": tags(label="y"), "kept": tags(label="x")}, cursor=cursor)
    assert {name: part["reset"] for name, part in data.json()["data"].items()} == {"new": True, "changed": True}


def test_cursor_of_a_get_serves_subscriptions_named_after_their_collections(ann, labelled):
    got = ann.get("/api/sync?collections=tags&tags.label=x").json()
    posted = post(ann, {"tags": tags(label="x")}, cursor=got["meta"]["cursor"]).json()
    assert (posted["data"], posted["meta"]["cursor"]) == ({}, got["meta"]["cursor"])
    assert list(got["data"]["tags"]) == ["reset", "changes"]


@pytest.mark.parametrize(
    ("params", "count"),
    [({"stars": 5}, 1), ({"archived": False}, 2), ({"folder": None}, 2), ({"not_stars": [3, 5]}, 0), (None, 2)],
)
def test_values_can_be_as_json_has_them(ann, params, count):
    Note.objects.bulk_create(Note(owner=ann.user, stars=stars, slug=stars) for stars in (3, 5))
    assert post(ann, {"a": {"collection": "notes", "params": params}}).json()["data"]["a"]["total"] == count


def test_body_is_read_as_editors_save_it(ann):
    text = '{\r\n"subscriptions": {"é": {"collection": "tags"}}, "cursor": null, "limit": null}\r\n'
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert list(ann.send("POST", "/api/sync", body=text.encode(encoding)).json()["data"]) == ["é"]


def test_many_collections_need_no_long_url(ann, mount_all):
    mount_all(**{f"collection-{number}": viewset_for(Tag) for number in range(65)})
    asked = {f"collection-{number}": {"collection": f"collection-{number}"} for number in range(65)}
    client = APIClient()
    client.force_login(ann.user)
    replica = SyncReplica(client, "/api/sync", asked)
    replica.poll()
    Tag.objects.create(code="a")
    assert len(replica.cursor) > 3000
    assert len(replica.poll()) == 65


# Refusals


@pytest.mark.parametrize(
    ("asked", "code", "details"),
    [
        ({"collection": "folders"}, "forbidden", {}),
        ({"collection": "tag"}, "bad_request", {"suggestion": "tags"}),
        (tags(lable="x"), "bad_request", {"parameter": "lable", "suggestion": "label"}),
        (tags(fields="nothing"), "bad_request", {"parameter": "fields"}),
        (tags(gt_last_modified=1), "bad_request", {"parameter": "gt_last_modified"}),
        (tags(q="x"), "bad_request", {"parameter": "q"}),
        (tags(**{f"p{number}": 1 for number in range(1001)}), "bad_request", {}),
    ],
)
def test_refused_subscription_has_an_error_in_its_place_and_the_others_go_on(
    ann, labelled, mount_all, asked, code, details
):
    mount_all(tags=viewset_for(Tag), folders=viewset_for(Folder, permission_classes=[permissions.IsAdminUser]))
    response = post(ann, {"before": TAGS, "bad": asked, "after": TAGS})
    before, bad, after = response.json()["data"].values()
    assert (before["total"], after["total"], "Fieldspace-Caller" in response) == (4, 4, True)
    assert bad["error"]["message"].startswith("Subscription 'bad': ")
    named = {"subscription": "bad", "collection": asked["collection"]}
    assert (bad["error"]["code"], bad["error"]["details"]) == (code, named | details)


def test_subscription_that_is_allowed_again_starts_anew(root, labelled, mount_all):
    mount_all(tags=viewset_for(Tag, permission_classes=[permissions.IsAdminUser]))
    replica = SyncReplica(root, "/api/sync", {"a": TAGS})
    replica.poll()
    users = type(root.user).objects
    users.update(is_staff=False)
    with pytest.raises(AssertionError, match="Subscription 'a'"):
        replica.assert_exact()
    assert (replica.records, replica.errors["a"]["code"]) == ({"a": {}}, "forbidden")
    users.update(is_staff=True)
    replica.assert_exact()
    assert (len(replica.records["a"]), replica.errors) == (4, {})


@pytest.mark.parametrize(
    ("body", "words", "details"),
    [
        ("{", "The body", {}),
        ([], "must be an object", {}),
        ({}, "'subscriptions' must be an object", {"parameter": "subscriptions"}),
        ({"subscriptions": ["tags"]}, "'subscriptions' must be an object", {"parameter": "subscriptions"}),
        ({"subscription": {}}, "Did you mean 'subscriptions'?", {"parameter": "subscription"}),
        ({"subscriptions": {"a": TAGS}, "cursor": 7}, "not a cursor", {"parameter": "cursor"}),
        ({"subscriptions": {"a": TAGS}, "limit": True}, "whole number", {"parameter": "limit"}),
        ({"subscriptions": {"a": TAGS}, "limit": 0}, "whole number", {"parameter": "limit"}),
        ({"subscriptions": {"": TAGS}}, "Its name", {"subscription": ""}),
        ({"subscriptions": {"a": "tags"}}, "must be an object", {"subscription": "a"}),
        ({"subscriptions": {"a": {}}}, "'collection' must be", {"subscription": "a"}),
        ({"subscriptions": {"a": TAGS | {"param": {}}}}, "Did you mean 'params'?", {"subscription": "a"}),
        ({"subscriptions": {"a": TAGS | {"params": "a=b"}}}, "'params' must be", {"subscription": "a"}),
        ({"subscriptions": {"a": tags(label={})}}, "must be a string", {"subscription": "a", "parameter": "label"}),
        ({"subscriptions": {"a": tags(in_id=["a"])}}, "commas", {"subscription": "a", "parameter": "in_id"}),
        ({"subscriptions": {"a": tags(sort="id")}}, "Leave it out", {"subscription": "a", "parameter": "sort"}),
        ({"subscriptions": {str(n): TAGS for n in range(101)}}, "the limit is 100", {"subscription": "100"}),
    ],
)
def test_malformed_body_is_refused_with_its_cause(ann, body, words, details):
    error = refusal(ann.send("POST", "/api/sync", body=body), 400)
    assert (words in error["message"], error["details"]) == (True, details), error


@pytest.mark.parametrize("text", ["\0", "\ud800", "a\nb", "%s", "../tags", "tags/a", "tags?x=1", "a" * 300])
def test_odd_text_is_never_a_500(ann, text):
    for asked in ({text: TAGS}, {"a": {"collection": text}}, {"a": tags(label=text)}, {"a": tags(**{text: "a"})}):
        assert post(ann, asked).status_code in (200, 400)


def test_other_mistakes_in_the_request_are_named(ann):
    assert refusal(post(ann, {"a": TAGS}, "/api/sync?cursor=s1"), 400)["details"] == {"parameter": "cursor"}
    refusal(ann.send("POST", "/api/sync"), 400)
    refusal(ann.send("POST", "/api/sync", body="a=b", content_type="text/plain"), 415)
    refusal(post(ann, {"a": tags(label="x" * 300_000)}), 413)


def test_refusal_of_the_caller_or_the_moment_fails_the_request(ann, mount_all):
    class Once(throttling.UserRateThrottle):
        rate = "1/day"

    cache.clear()
    public = viewset_for(Folder, permission_classes=[permissions.AllowAny])
    by_session = viewset_for(Note, authentication_classes=[authentication.SessionAuthentication])
    mount_all(tags=viewset_for(Tag, throttle_classes=[Once]), folders=public, notes=by_session)
    asked = {"public": {"collection": "folders"}, "a": TAGS}
    assert refusal(post(Caller(), asked), 401)["details"]["subscription"] == "a"
    refusal(post(Caller(), {"a": {"collection": "notes"}}), 403)
    assert post(ann, asked).status_code == 200
    throttled = post(ann, asked)
    assert (throttled.status_code, "Retry-After" in throttled) == (429, True)
    body = {"subscriptions": {"public": asked["public"]}}
    refusal(ann.send("POST", "/api/sync", body=body, Fieldspace_Caller="another"), 409)
    cache.clear()


def test_post_counts_as_a_list_and_needs_no_csrf_token(ann, mount_all):
    seen = []

    class Noting(permissions.BasePermission):
        def has_permission(self, request, view):
            seen.append((request.method, view.action, request.path, request.query_params.dict()))
            return True

    mount_all(tags=viewset_for(Tag, permission_classes=[Noting], extra_query_params=["site"]))
    strict = Caller(ann.user, enforce_csrf_checks=True)
    assert post(strict, {"a": tags(label="x")}, "/api/sync?site=7").json()["meta"]["user"] == str(ann.user.pk)
    assert seen == [("GET", "list", "/api/tags", {"site": "7", "label": "x"})]


@on_event_loop
async def test_stream_takes_the_same_body(ann):
    body = {"subscriptions": {"x": tags(label="x"), "bad": tags(lable="x")}}
    async with event_source("/api/sync/stream", ann, body=body) as stream:
        first = await stream.records()
        assert (first["x"]["total"], first["bad"]["error"]["details"]["subscription"]) == (0, "bad")
        await Tag.objects.acreate(code="a", label="x")
        assert ids((await stream.records())["x"]["changes"]) == ["a"]
    for status, subscriptions in ((400, {"a": 1}), (413, {"a": tags(label="x" * 300_000)})):
        async with event_source("/api/sync/stream", ann, body={"subscriptions": subscriptions}) as stream:
            assert stream.status == status


# Filters along a path


def test_children_follow_their_parent_into_and_out_of_a_filter(ann, bob, mount_all):
    digests = paths_api.viewset_for(paths.Digest)
    digests.filter_fields = ["task__project", "task__project__lead"]
    comments = paths_api.viewset_for(paths.Comment)
    comments.filter_fields = ["task__project__team"]
    mount_all(digests=digests, comments=comments)
    assert [*check_viewset(digests), *check_viewset(comments)] == []
    ann.join("a", "b")
    a, b = Group.objects.order_by("name")
    here, there = paths.Project.objects.bulk_create(paths.Project(team=a) for _ in "12")
    task = paths.Task.objects.create(project=here)
    paths.Digest.objects.create(task=task)
    paths.Comment.objects.create(task=task)
    asked = {
        "here": {"collection": "digests", "params": {"task__project": here.pk}},
        "bobs": {"collection": "digests", "params": {"task__project__lead": bob.user.pk}},
        "b": {"collection": "comments", "params": {"task__project__team": b.pk}},
    }
    replica = SyncReplica(ann, "/api/sync", asked)
    steps = [
        (lambda: None, ["here"]),
        (lambda: paths.Task.objects.update(project=there), []),
        (lambda: paths.Project.objects.filter(pk=there.pk).update(lead=bob.user, team=b), ["bobs", "b"]),
        (lambda: paths.Task.objects.update(project=here), ["here"]),
    ]
    for change, holding in steps:
        change()
        replica.assert_exact()
        assert [name for name, held in replica.records.items() if held] == holding


def test_path_that_no_trigger_covers_is_refused_and_the_check_gives_the_line(ann, mount_all):
    """A comment's scope leads through its task's project, but a move within the team restamps nothing."""
    comments = paths_api.viewset_for(paths.Comment)
    comments.filter_fields = ["task__project", "task__nothing"]
    mount_all(comments=comments)
    uncovered, unknown = check_viewset(comments)
    assert (uncovered.id, unknown.id) == ("fieldspace.W322", "fieldspace.E307")
    assert uncovered.hint.endswith('sync_depends_on = ["task__project_id"]')
    assert refusal(ann.get("/api/comments?task__project=1"), 400)["details"]["parameter"] == "task__project"


def test_path_takes_public_ids_and_leaves_out_deleted_rows(ann, mount_all):
    cards = keys_api.viewset_for(keys_api.serializer_for(keys.Card, ["title"]), filter_fields=["board__code"])
    covers = keys_api.viewset_for(keys_api.serializer_for(keys.Cover), filter_fields=["card__board"])
    replies = paths_api.viewset_for(paths.Card)
    replies.filter_fields = ["stickers__name"]
    mount_all(cards=cards, stuck=replies, notes=NoteViewSet)
    assert 'sync_depends_on = ["card__board__code"]' in next(check_viewset(covers)).hint
    board = keys.Board.objects.create(owner=ann.user)
    keys.Card.objects.create(number=5, board=board)
    assert ids(ann.data(f"/api/cards?board__code={board.code}")) == ["5"]
    ann.join("a")
    card = paths.Card.objects.create(board=paths.Board.objects.create(team=Group.objects.get()))
    card.stickers.add(sticker := paths.Sticker.objects.create(name="red"))
    asked = {"red": {"collection": "stuck", "params": {"stickers__name": "red"}}}
    replica = SyncReplica(ann, "/api/sync", asked)
    assert ids(replica.poll()["red"]) == [str(card.pk)]
    sticker.delete()
    replica.assert_exact()
    assert replica.records == {"red": {}}
