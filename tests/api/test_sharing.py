import datetime
import json

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import Group, User
from django.core.exceptions import ValidationError
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from rest_framework import permissions, serializers

from django_fieldspace import feed
from django_fieldspace.backends.layout import prefix_for
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.models import principal_of
from django_fieldspace.testing import Replica
from tests.support.callers import Caller, ids, refusal
from tests.testapp.api import viewset_for
from tests.testapp.models import Doc, Memo

DOCS, DOC = "/api/docs", "/api/docs/d"


@pytest.fixture
def eve(db):
    return Caller(User.objects.create(username="eve"))


@pytest.fixture
def doc(ann):
    return Doc.objects.create(pk="d", owner=ann.user, title="first")


def name(caller):
    return principal_of(caller.user)


def share(caller, method="PATCH", **lists):
    return caller.send(method, DOC, body={"permissions": lists})


def polled(*callers, url=DOCS):
    replicas = [Replica(caller, url) for caller in callers]
    for replica in replicas:
        replica.poll()
    return replicas


def news(replicas):
    return [["gone" if "deleted" in record else "record" for record in replica.poll()] for replica in replicas]


def test_caller_is_always_a_writer_and_only_writers_see_the_lists(ann, bob):
    response = ann.send("POST", DOCS, body={"data": {"id": "d"}, "permissions": {"read": [name(bob)]}})
    expected = {"read": [name(bob)], "write": [name(ann)]}
    assert response.json()["permissions"] == ann.get(DOC).json()["permissions"] == expected
    assert bob.get(DOC).json()["permissions"] == {}
    assert "sync_permissions" not in bob.data(DOC)
    assert share(ann, write=[]).json()["permissions"] == expected


def test_put_replaces_every_list_and_patch_only_those_named(ann, doc):
    share(ann, read=["a"], write=["b"])
    assert share(ann, read=["c"]).json()["permissions"] == {"read": ["c"], "write": ["b", name(ann)]}
    for body in ({"data": {"title": "first"}}, {"data": {"title": "first"}, "permissions": {}}):
        assert ann.send("PUT", DOC, body=body).json()["permissions"]["read"] == ["c"]
    response = share(ann, "PUT", read=["d"])
    assert response.json()["permissions"] == {"read": ["d"], "write": [name(ann)]}
    assert response.json()["data"]["title"] == "first"
    assert share(ann, read=["d"]).json()["data"] == response.json()["data"]


def test_json_patch_and_merge_patch_edit_permissions(ann, doc):
    share(ann, read=["a", "b"], write=["w"])
    operations = [{"op": "add", "path": "/permissions/read/c~1d"}, {"op": "remove", "path": "/permissions/read/a"}]
    response = ann.send("PATCH", DOC, body=operations, content_type="application/json-patch+json")
    assert response.json()["permissions"] == {"read": ["b", "c/d"], "write": [name(ann), "w"]}
    merged = ann.send("PATCH", DOC, body={"permissions": {"read": None}}, content_type="application/merge-patch+json")
    assert merged.json()["permissions"] == {"write": [name(ann), "w"]}


@pytest.mark.parametrize(
    "given", [[], {"own": []}, {"read": "a"}, {"read": [1]}, {"read": [""]}, {"read": ["a"] * 1001}]
)
def test_bad_permissions_are_named(ann, doc, given):
    assert "permissions" in refusal(ann.send("PATCH", DOC, body={"permissions": given}), 400)["message"]


def test_collection_that_is_not_shareable_says_so(ann):
    body = {"data": {}, "permissions": {"read": ["a"]}}
    assert "cannot be shared" in refusal(ann.send("POST", "/api/notes", body=body), 400)["message"]


def test_grant_delivers_and_revocation_leaves_a_tombstone_for_that_caller_alone(ann, bob, eve, doc):
    replicas = polled(ann, bob, eve)
    doc.grant("read", bob.user)
    assert news(replicas) == [["record"], ["record"], []]
    doc.revoke("read", bob.user)
    assert news(replicas) == [["record"], ["gone"], []]
    etag = bob.get(DOCS)["ETag"]
    doc.save()
    assert bob.get(DOCS)["ETag"] == etag
    assert [replica.resyncs for replica in replicas] == [0, 0, 0]


def test_tombstone_comes_only_with_the_last_way_in(bob, doc):
    bob.join("team")
    ways = [("read", bob.user), ("write", Group.objects.get()), ("read", "system.Authenticated")]
    for way in ways:
        doc.grant(*way)
    replicas = polled(bob)
    assert [doc.revoke(*way) or news(replicas) for way in ways] == [[["record"]], [["record"]], [["gone"]]]


@pytest.mark.parametrize("how", ["delete", "hard_delete", "owner"])
def test_deletion_reaches_former_readers_and_no_stranger(ann, bob, eve, doc, how):
    doc.grant("read", bob.user)
    replicas = polled(bob, eve)
    ann.user.delete() if how == "owner" else getattr(doc, how)()
    assert news(replicas) == [["gone"], []]
    if how == "delete":
        doc.restore()
        assert news(replicas) == [["record"], []]


def test_put_over_a_tombstone_inherits_no_grant(ann, bob, doc):
    doc.grant("write", bob.user)
    assert bob.send("DELETE", DOC).json()["data"]["deleted"]
    refusal(bob.send("PUT", DOC, {}), 403)
    assert ann.send("PUT", DOC, {}).json()["permissions"] == {"write": [name(ann)]}
    assert [record["deleted"] for record in bob.data(f"{DOCS}?_since=0")] == [True]


def test_joining_and_leaving_a_group_costs_no_resync(bob, doc):
    doc.grant("read", Group.objects.create(name="team"))
    [replica] = polled(bob)
    for teams in (["team"], []):
        bob.join(*teams)
        replica.assert_exact()
        replica.assert_exact()
        assert (len(replica.records), replica.resyncs) == (len(teams), 0)


def test_purged_revocation_resets_only_its_reader(ann, bob, doc):
    doc.grant("read", bob.user)
    replicas = polled(ann, bob)
    doc.revoke("read", bob.user)
    assert feed.purge(Doc, datetime.timedelta(0)) == 1
    assert (news(replicas), [replica.resyncs for replica in replicas]) == ([["record"], []], [0, 1])


@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
def test_reader_cannot_write(bob, doc, method):
    doc.grant("read", bob.user)
    refusal(bob.send(method, DOC, {"title": "x"}, If_Match='"1"'), 403)
    refusal(share(bob, write=[name(bob)]), 403)


def test_collection_delete_takes_only_what_the_caller_may_write(ann, bob):
    for key in ("read", "write"):
        Doc.objects.create(pk=key, owner=ann.user).grant(key, bob.user)
    Doc.objects.create(pk="own", owner=bob.user)
    assert sorted(ids(bob.send("DELETE", DOCS).json()["data"])) == ["own", "write"]


class HiddenOwner(serializers.ModelSerializer):
    owner = serializers.HiddenField(default=serializers.CurrentUserDefault())

    class Meta:
        model, fields = Doc, ["title", "owner"]


@pytest.mark.parametrize(
    "options",
    [{}, {"serializer_class": HiddenOwner}, {"perform_update": lambda self, item: item.save(owner=self.request.user)}],
)
def test_editing_a_shared_record_never_changes_its_owner(ann, bob, doc, mount, options):
    url = f"{mount(viewset_for(Doc, **options))}/d"
    doc.grant("write", bob.user)
    assert bob.send("PUT", url, {"title": "second"}).status_code == 200
    assert bob.send("PUT", url, bob.data(url)).status_code == 200
    assert bob.send("PATCH", url, {"owner": bob.user.pk}).status_code in (400, 403)
    assert Doc.objects.values_list("owner", "title").get() == (ann.user.pk, "second")


def test_owner_who_is_replaced_loses_access(ann, bob):
    ann.send("PUT", DOC, body=ann.send("PUT", DOC, {}).json())
    replicas = polled(ann)
    Doc.objects.update(owner=bob.user)
    assert news(replicas) == [["gone"]]


def test_model_with_no_scope_is_seen_through_grants_alone(ann, bob, mount):
    memo = ann.create("/api/memos")
    assert (ann.data("/api/memos"), bob.data("/api/memos?_since=0")) == ([memo], [])
    url = mount(viewset_for(Memo, permission_classes=[permissions.AllowAny]))
    for principal, count in (("system.Authenticated", 0), ("system.Everyone", 1)):
        Memo.objects.get().grant("read", principal)
        assert (len(bob.data(url)), len(Caller().data(url))) == (1, count)


def test_hook_adds_principals(bob, doc, mount):
    doc.grant("read", "domain:example.org")
    assert ids(bob.data(mount(viewset_for(Doc, get_principals=lambda self: ["domain:example.org"])))) == ["d"]


def test_stale_instance_does_not_undo_a_revocation(bob, doc):
    doc.grant("read", bob.user)
    stale = Doc.objects.get()
    doc.revoke("read", bob.user)
    stale.title = "edited"
    stale.save()
    assert bob.data(DOCS) == []


def test_python_misuse_is_named(doc):
    with pytest.raises(ValidationError, match="not a permission"):
        doc.grant("admin", "a")
    with pytest.raises(TypeError, match="saved user or group"):
        doc.grant("read", doc)


@pytest.mark.parametrize("junk", [[1], "text", {"read": "x", "write": {"a": "system.Everyone"}}, {"read": [1, None]}])
def test_raw_sql_shares_too_and_junk_shares_nothing(bob, doc, junk):
    replicas = polled(bob)
    for value, expected in (({"read": [name(bob), name(bob)]}, "record"), (junk, "gone")):
        connection.cursor().execute("UPDATE testapp_doc SET sync_permissions = %s", [json.dumps(value)])
        assert news(replicas) == [[expected]]
    refusal(bob.get(DOC), 404)


def test_forced_stamp_reaches_a_reader(ann, bob, doc):
    doc.grant("read", bob.user)
    replicas, future = polled(bob), doc.last_modified + 3_600_000
    ann.send("PATCH", DOC, {"last_modified": future})
    assert (news(replicas), replicas[0].cursor) == ([["record"]], f'"{future}"')


@pytest.mark.django_db(transaction=True)
def test_grants_are_rebuilt_after_untracked_writes(bob, eve, doc):
    doc.grant("read", bob.user)
    tracker_for("default").drop(prefix_for("testapp.doc"))
    Doc.objects.update(sync_permissions={"read": [name(eve)]})
    call_command("migrate", verbosity=0)
    assert (ids(bob.data(DOCS)), ids(eve.data(DOCS))) == ([], ["d"])


def test_list_is_filtered_by_index(ann, bob, eve):
    Doc.objects.bulk_create(Doc(owner=eve.user, sync_permissions={"read": [f"user:x{n}"]}) for n in range(3000))
    Doc.objects.create(owner=bob.user)
    Doc.objects.create(owner=ann.user).grant("read", bob.user)
    connection.cursor().execute(
        "ANALYZE testapp_doc, fieldspace_grant" if connection.vendor == "postgresql" else "SELECT 1"
    )
    with CaptureQueriesContext(connection) as queries:
        assert len(bob.data(DOCS)) == 2
    statements = [query["sql"] for query in queries if "UNION" in query["sql"]]
    assert len(statements) in (1, 2)  # The page, and perhaps its sizes beforehand.
    for sql in statements:
        with connection.cursor() as cursor:
            cursor.execute(("EXPLAIN " if connection.vendor == "postgresql" else "EXPLAIN QUERY PLAN ") + sql)
            plan = " ".join(row[-1] for row in cursor.fetchall())
        assert "fieldspace_grant_audience" in plan
        assert "Seq Scan" not in plan, plan
        assert "SCAN " not in plan, plan


def test_async_twins_grant_and_revoke(ann, bob):
    doc = Doc.objects.create(owner=ann.user)
    async_to_sync(doc.agrant)("read", bob.user)
    assert [record["id"] for record in bob.data("/api/docs")] == [str(doc.pk)]
    async_to_sync(doc.arevoke)("read", bob.user)
    assert bob.data("/api/docs") == []
