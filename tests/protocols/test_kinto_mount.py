"""The mount's own parameters, and the differences from Kinto that docs/kinto.md owns up to."""

import pytest
from django.db import connection
from rest_framework import serializers
from rest_framework.authentication import SessionAuthentication

from tests.support.callers import Caller, ids
from tests.testapp import api, models

COLLECTIONS = "/v1/buckets/default/collections"
DOCS = f"{COLLECTIONS}/docs/records"


@pytest.fixture
def docs(ann):
    for key in "bdace":
        ann.create(DOCS, id=key, title="same")
    return ann


def test_ties_come_newest_first_across_pages_on_the_mount_alone(docs):
    assert ids(docs.everything(f"{DOCS}?_sort=title&_limit=2")) == list("ecadb")
    assert ids(docs.everything("/api/docs?_sort=title&_limit=2")) == list("abcde")
    assert ids(docs.delete(f"{DOCS}?_sort=title&_limit=2").json()["data"]) == list("ec")


def test_a_delete_pages_through_ties(docs):
    first = docs.delete(f"{DOCS}?_sort=title&_limit=2")
    assert ids(docs.delete(first["Next-Page"]).json()["data"]) == list("ad")


def test_a_token_is_refused_for_the_other_order(docs):
    following = docs.get(f"{DOCS}?_sort=title&_limit=2")["Next-Page"]
    assert docs.get(following.replace("_token=~", "_token=")).status_code == 400


def test_tombstones_alone_are_paged_and_not_counted(docs):
    for key in "abc":
        docs.delete(f"{DOCS}/{key}")
    assert ids(docs.everything(f"{DOCS}?_since=0&deleted=true&_limit=2")) == list("cba")
    assert ids(docs.everything(f"{DOCS}?_since=0&not_deleted=true&_limit=1")) == list("ed")
    assert [len(docs.data(f"{DOCS}?_since=0&has_deleted={value}")) for value in ("true", "false")] == [3, 2]
    assert docs.head(f"{DOCS}?_since=0&deleted=true")["Total-Records"] == "0"
    assert docs.head(f"{DOCS}?_since=0&not_deleted=true")["Total-Records"] == "2"
    assert docs.get(f"{DOCS}?deleted=maybe").json()["details"][0]["name"] == "deleted"


@pytest.mark.parametrize("query", ["_since=0&deleted=true", "_to=null", "_to="])
def test_a_delete_is_never_widened(docs, query):
    assert docs.delete(f"{DOCS}?{query}").status_code == 400
    assert len(docs.data(DOCS)) == 5


def test_to_is_before(docs):
    third = docs.data(f"{DOCS}/a")["last_modified"]
    assert ids(docs.everything(f"{DOCS}?_to={third}&_limit=1")) == list("db")


def test_a_projects_own_deleted_field_stays_a_field(ann, mount_all):
    class Serializer(api.serializer_for(models.Memo, ["deleted"])):
        deleted = serializers.CharField(source="title")

    mount_all(memos=api.viewset_for(models.Memo, serializer_class=Serializer))
    made = ann.create(f"{COLLECTIONS}/memos/records", deleted="never")
    assert ann.data(f"{COLLECTIONS}/memos/records?deleted=never") == [made]


@pytest.mark.parametrize("body", [{"data": {"colour": "red"}}, {"permissions": {"read": ["system.Everyone"]}}])
def test_what_a_collection_cannot_store_is_refused(ann, body):
    response = ann.send("PUT", f"{COLLECTIONS}/docs", body=body)
    assert (response.status_code, "cannot store" in response.json()["message"]) == (405, True)


def test_a_stranger_cannot_make_sure_of_a_collection(db):
    assert Caller().send("PUT", f"{COLLECTIONS}/docs", body={}).status_code == 401


def test_basicauth_is_named_only_when_it_is_on(ann, mount_all):
    mount_all(docs=api.viewset_for(models.Doc, authentication_classes=[SessionAuthentication]))
    assert ann.get("/v1/").json()["capabilities"] == {}


def test_documented_differences(ann, bob):
    assert [one.send("PUT", f"{DOCS}/settings", {}).status_code for one in (ann, bob)] == [201, 403]
    assert ann.send("PUT", f"{DOCS}/a*b", {}).status_code == 201
    notes = f"{COLLECTIONS}/notes/records"
    assert (ann.send("PUT", f"{notes}/a*b", {}).status_code, ann.get(f"{notes}/a*b").status_code) == (400, 404)
    assert ann.send("PUT", f"{DOCS}/x", {"last_modified": "abc"}).status_code == 400
    assert ann.create(DOCS, id="y", last_modified="123")["last_modified"] == 123
    assert ann.create(DOCS, id="z", last_modified=0)["last_modified"] > 0


@pytest.mark.postgresql
@pytest.mark.django_db(transaction=True)
def test_a_truncated_table_is_gone_and_not_a_flush(docs):
    cursor = docs.get(DOCS)["ETag"]
    with connection.cursor() as sql:
        sql.execute(f"TRUNCATE {models.Doc._meta.db_table}")
    assert docs.get(f"{DOCS}?_since={cursor}").json()["errno"] == 202
