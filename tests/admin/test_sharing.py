"""The pickers for readers and writers."""

import pytest
from django.contrib.auth.admin import UserAdmin
from django.contrib.auth.models import Group, User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.admin.sites import Synced, form_of, page_of, staff, synced
from tests.support.callers import Caller
from tests.testapp.models import Doc

SEARCH = f"{page_of(Doc)}sharing/principals.json"


@pytest.fixture
def doc(root):
    return Doc.objects.create(pk="d", owner=root.user)


def save(client, doc, **fields):
    return client.post(form_of(doc), {"id": doc.pk, "owner": doc.owner_id, **fields})


def found(client, term, page=1):
    return [result["text"] for result in client.get(SEARCH, {"term": term, "page": page}).json()["results"]]


def stored():
    return Doc.objects.get().sync_permissions


def test_those_who_are_picked_get_the_record_and_lose_it_again(root, ann, bob, doc):
    ann.join("<Editors>")
    picks = [root.get(SEARCH, {"term": term}).json()["results"][0]["id"] for term in ("bob", "edit")]
    assert save(root, doc, shared_read=picks[0], shared_write=picks[1]).status_code == 302
    assert stored() == {"read": [f"user:{bob.user.pk}"], "write": [f"group:{Group.objects.get().pk}"]}
    assert len(ann.data("/api/docs")) == len(bob.data("/api/docs")) == 1
    assert "&lt;Editors&gt; (group)</option>" in root.get(form_of(doc)).text
    save(root, doc)
    assert ann.data("/api/docs") == bob.data("/api/docs") == []


def test_new_record_can_be_shared(root, bob):
    root.post(f"{page_of(Doc)}add/", {"id": "n", "owner": root.user.pk, "shared_read": f"user:{bob.user.pk}"})
    assert len(bob.data("/api/docs")) == 1


@pytest.mark.parametrize(
    "principal", ["bob", "user:bob", "user:0{pk}", "user:987654", "user:" + "9" * 30, "group:", "system.All", "a:\0"]
)
def test_what_would_grant_nothing_is_refused_by_name(root, bob, doc, principal):
    page = save(root, doc, shared_read=principal.format(pk=bob.user.pk))
    assert "is not a user or a group" in page.context["adminform"].form.errors["shared_read"][0]
    assert stored() == {}


def test_limits_are_named(root, doc, settings):
    assert "1 to 255" in save(root, doc, shared_read="org:" + "x" * 300).text
    settings.FIELDSPACE = {"MAX_LIST_VALUES": 1}
    assert "MAX_LIST_VALUES" in save(root, doc, shared_read=["org:1", "org:2"]).text


def test_custom_and_system_principals_and_what_was_already_stored_are_kept(root, doc):
    doc.grant("read", "user:987654", "staff")
    principals = ["org:7", "staff", "system.Authenticated", "user:987654"]
    assert found(root, "org:7") == ["org:7"]
    assert save(root, doc, shared_read=principals).status_code == 302
    assert stored() == {"read": principals}


def test_exact_name_comes_first_and_everyone_last(root):
    User.objects.bulk_create(User(username=name) for name in ("beverly", "Eve", "steve"))
    assert found(root, "eve")[0] == "Eve (user)"
    assert found(root, "eve")[3:] == ["Every logged-in user", "Everyone, logged in or not"]


def test_large_tables_are_neither_listed_nor_counted(root, serve, doc):
    User.objects.bulk_create(User(username=f"member{number:04}") for number in range(1000))
    serve({Doc: synced(raw_id_fields=["owner"])})
    assert "member" not in root.get(form_of(doc)).text
    with CaptureQueriesContext(connection) as queries:
        assert found(root, "member", page=2) == [f"member{number:04} (user)" for number in range(20, 40)]
    searches = [query["sql"] for query in queries if "LIKE" in query["sql"]]
    assert ["LIMIT 21" in sql for sql in searches] == [True, True]
    more = [root.get(SEARCH, {"term": "member", "page": page}).json()["pagination"]["more"] for page in (49, 50)]
    assert more == [True, False]


def test_users_admin_decides_who_is_found_and_by_what(root, serve, doc):
    class Tenants(UserAdmin):
        def get_queryset(self, request):
            return super().get_queryset(request).exclude(username="other")

    User.objects.create(username="ours", email="a@example.com")
    doc.grant("read", other := User.objects.create(username="other", email="b@example.com"))
    serve({Doc: synced(raw_id_fields=["owner"]), User: Tenants})
    assert found(root, "example.com") == ["ours (user)"]
    assert f">user:{other.pk}</option>" in root.get(form_of(doc)).text


def test_names_need_the_permission_to_view_them(ann, bob, doc):
    staff(ann, "change_doc")
    assert found(ann, "bob") == []
    assert found(ann, f"user:{bob.user.pk}") == [f"user:{bob.user.pk}"]
    assert "type user:ID" in ann.get(form_of(doc)).text
    assert found(staff(ann, "change_doc", "view_user"), "bob") == ["bob (user)"]
    assert staff(ann, "view_user").get(SEARCH).status_code == 403
    assert Caller().get(SEARCH).status_code == 302


def test_odd_searches_are_answered(root):
    assert [root.get(SEARCH, {"page": page}).status_code for page in ("0", "x", "9" * 30, "")] == [400, 400, 400, 200]
    for term in ("zz\0", "user:" + "9" * 40, '"zz', "%_%", "z" * 5000):
        assert found(root, term) == []


def test_viewer_sees_names_and_read_only_fields_cannot_be_posted(root, ann, serve, doc):
    doc.grant("write", root.user)
    page = staff(ann, "view_doc", "view_user").get(form_of(doc))
    assert "root (user)" in page.text
    assert page.context["adminform"].form.fields["shared_write"].disabled

    class ReadersOnly(Synced):
        def get_readonly_fields(self, request, obj=None):
            return [*super().get_readonly_fields(request, obj), "shared_write"]

    serve({Doc: ReadersOnly})
    assert root.get(form_of(doc)).status_code == 200
    save(root, doc, shared_read="org:1", shared_write="org:2")
    assert stored() == {"read": ["org:1"], "write": [f"user:{root.user.pk}"]}
