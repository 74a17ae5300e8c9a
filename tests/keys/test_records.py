"""A record's id is its sync_key, in every request."""

import uuid

import pytest
from rest_framework import serializers

from django_fieldspace.signals import records_committed
from django_fieldspace.testing import Replica
from tests.keys.api import serializer_for, viewset_for
from tests.keys.models import Board, Card, Cover, Label
from tests.support.callers import ids, refusal
from tests.support.signals import connected

CODE = "7d0c1b9e-0a55-4a0e-9d59-3f6f1a2b3c4d"
KINDS = [(Board, "code", CODE), (Label, "slug", "urgent"), (Card, "number", "7")]


@pytest.mark.parametrize(("model", "column", "key"), KINDS)
@pytest.mark.parametrize("listed", [(), ("id",), ("key",), ("id", "key")])
def test_a_client_chooses_the_id_whatever_the_serializer_lists(ann, board, mount, model, column, key, listed):
    text = "title" if model is Card else "name"
    parent = {"board": str(board.code)} if model is Card else {}
    fields = [text, *parent, *(column if name == "key" else name for name in listed)]
    url = mount(viewset_for(serializer_for(model, fields)))
    replica = Replica(ann, url)

    created = ann.send("POST", url, {"id": key, text: "one", **parent})
    assert created.status_code == 201, created.content
    assert created["Location"].endswith(f"/{key}")
    record = created.json()["data"]
    assert record["id"] == key
    assert str(record.get(column, key)) == key
    assert ann.data(f"{url}/{key}") == record
    row = model.objects.get(**{column: key})

    for method, data in (("PUT", {**record, text: "two"}), ("PUT", {text: "three", **parent}), ("PATCH", {text: "4"})):
        response = ann.send(method, f"{url}/{key}", data)
        assert (response.status_code, response.json()["data"]["id"]) == (200, key), response.content
    assert model.objects.get(**{column: key, text: "4"}).pk == row.pk
    assert ann.send("POST", url, {"id": key, text: "again", **parent}).json()["data"][text] == "4"
    stale = refusal(ann.send("PATCH", f"{url}/{key}", {text: "5"}, If_Match='"1"'), 412)
    assert stale["details"]["existing"]["id"] == key

    replica.assert_exact()
    assert ann.send("DELETE", f"{url}/{key}").json()["data"]["id"] == key
    assert [(change["id"], change["deleted"]) for change in replica.poll()] == [(key, True)]


def test_a_primary_key_finds_no_record(ann, board, cards):
    refusal(ann.get(f"/api/boards/{board.pk}"), 404)
    refusal(ann.send("PUT", f"/api/boards/{board.pk}", {"name": "x"}), 400)
    assert ann.data(f"/api/cards/{cards[0].pk}")["title"] == "second"
    ann.send("DELETE", f"/api/cards/{cards[0].pk}")
    assert Card.objects.get().title == "first"


def test_without_an_id_the_columns_default_gives_one_or_the_request_is_refused(ann, board, mount):
    assert ann.create("/api/boards", name="x")["id"] == str(Board.objects.get(name="x").code)
    assert ann.create("/api/labels", slug="by-column")["id"] == "by-column"
    assert "id" in refusal(ann.send("POST", "/api/cards", {"board": str(board.code)}), 400)["details"]["fields"]
    url = mount(viewset_for(serializer_for(Label, ["name"])))
    assert "id" in refusal(ann.send("POST", url, {"name": "x"}), 400)["details"]["fields"]
    assert Label.objects.count() == 1


@pytest.mark.parametrize(
    ("collection", "key"),
    [("labels", "no spaces"), ("labels", "x" * 13), ("labels", "stream"), ("cards", "9" * 30), ("boards", "nope")],
)
def test_an_id_that_the_column_cannot_hold_is_refused(ann, collection, key):
    assert "id" in refusal(ann.send("POST", f"/api/{collection}", {"id": key}), 400)["details"]["fields"]


def test_a_request_cannot_change_an_id(ann):
    ann.create("/api/labels", id="old")
    for data in ({"slug": "new"}, {"id": "new"}):
        assert "id" in refusal(ann.send("PATCH", "/api/labels/old", data), 400)["details"]["fields"]
    refusal(ann.send("POST", "/api/labels", {"id": "one", "slug": "two"}), 400)
    assert Label.objects.get().slug == "old"


def test_the_id_may_be_declared_with_the_key_as_its_source(ann, mount):
    url = mount(viewset_for(serializer_for(Board, ["id", "name"], id=serializers.UUIDField(source="code"))))
    assert ann.send("PUT", f"{url}/{CODE}", {"name": "x"}).status_code == 201
    assert ann.send("PUT", f"{url}/{CODE}", {"name": "y"}).json()["data"]["id"] == CODE


def test_a_listed_primary_key_cannot_be_turned_into_another_rows(ann, cards, mount):
    url = mount(viewset_for(serializer_for(Card, ["row"], row=serializers.IntegerField(source="id"))))
    refusal(ann.send("PATCH", f"{url}/{cards[0].number}", {"row": cards[1].pk}), 400)


def test_anothers_id_is_neither_shown_nor_taken(ann, bob, board):
    url = f"/api/boards/{board.code}"
    for _ in ("live", "deleted"):
        refusal(bob.get(url), 404)
        refusal(bob.send("PUT", url, {"name": "mine"}), 403)
        board.delete()
    assert Board.all_objects.get().owner == ann.user


def test_a_conflict_shows_the_rival_by_its_id(ann, board):
    error = refusal(ann.send("PUT", f"/api/boards/{CODE}", {"name": "Plans"}), 409)
    assert error["details"]["existing"]["id"] == str(board.code)
    board.delete()
    assert ann.send("PUT", f"/api/boards/{CODE}", {"name": "Plans"}).status_code == 201


def test_a_put_over_a_deleted_row_keeps_what_refers_to_it(mode, ann, board, cards):
    first = cards[0]
    first.labels.add(Label.objects.create(slug="a"))
    cover = Cover.objects.create(card=first)
    replicas = [Replica(ann, f"/api/{name}") for name in ("cards", "covers")]
    ann.send("DELETE", f"/api/cards/{first.number}")
    for replica in replicas:
        replica.poll()
    response = ann.send("PUT", f"/api/cards/{first.number}", {"board": str(board.code), "title": "anew"})
    assert (response.status_code, response.json()["data"]["labels"]) == (201, [])
    assert Cover.objects.get(pk=cover.pk).card.title == "anew"
    for replica in replicas:
        replica.assert_exact()


def test_get_or_create_takes_the_place_of_a_deleted_row(ann, board, cards):
    first = cards[0]
    Cover.objects.create(card=first)
    first.delete()
    row, created = Card.objects.update_or_create(number=first.number, defaults={"board": board, "title": "anew"})
    assert (created, row.pk, Cover.objects.get().card.title) == (True, first.pk, "anew")


@pytest.mark.parametrize("query", ["", "&_sort=id", "&_sort=-id", "&_sort=name", "&_sort=name,-id", "&_fields=name"])
def test_pages_of_rows_and_tombstones_hold_each_id_once(ann, query):
    slugs = ["m", "c", "x", "a", "k", "e", "t"]
    Label.objects.bulk_create(Label(slug=slug, name="same") for slug in slugs)
    since = Label.objects.order_by("last_modified").first().last_modified - 1
    Label.objects.filter(slug__in=["c", "k"]).delete()
    found = ids(ann.everything(f"/api/labels?_since={since}&_limit=2{query}"))
    assert sorted(found) == sorted(slugs)
    if query.startswith(("&_sort=id", "&_sort=-id")):
        assert found == sorted(slugs, reverse="-" in query)


@pytest.mark.parametrize("ordering", ["pk", "-id"])
def test_a_viewset_may_still_order_by_the_primary_key(ann, mount, ordering):
    slugs = ["m", "c", "x", "a"]
    Label.objects.bulk_create(Label(slug=slug) for slug in slugs)
    url = mount(viewset_for(serializer_for(Label), ordering=[ordering]))
    assert ids(ann.everything(f"{url}?_limit=1")) == (slugs if ordering == "pk" else slugs[::-1])
    assert ids(ann.data(f"{url}?order=asc")) == sorted(slugs)


def test_a_page_can_end_on_a_long_text(ann):
    for letter in "bac":
        Board.objects.create(owner=ann.user, name=letter * 450)
    assert [record["name"][0] for record in ann.everything("/api/boards?_sort=name&_limit=1")] == ["a", "b", "c"]


def test_filters_on_id_choose_rows_and_tombstones(ann, cards):
    first, second = cards
    assert [record["title"] for record in ann.data(f"/api/cards?id={first.number}")] == ["first"]
    assert [record["title"] for record in ann.data(f"/api/cards?lt_id={first.number}")] == ["second"]
    since = first.last_modified
    Card.objects.all().delete()
    assert ids(ann.data(f"/api/cards?_since={since}&in_id={second.number},5")) == [str(second.number)]
    refusal(ann.get("/api/boards?id=5"), 400)


def test_a_record_that_stops_matching_is_evicted_by_its_id(ann, cards):
    replica = Replica(ann, "/api/cards", {"title": "first", "_evict": "true"})
    replica.poll()
    Card.objects.filter(title="first").update(title="other")
    assert (ids(replica.poll()), replica.records) == ([str(cards[0].number)], {})


def test_deleting_a_collection_announces_and_returns_ids(ann, cards, django_capture_on_commit_callbacks):
    announced = []

    def note(ids, **kwargs):
        announced.extend(ids)

    with connected(records_committed, note, Card), django_capture_on_commit_callbacks(execute=True):
        response = ann.send("DELETE", "/api/cards?title=second")
    assert ids(response.json()["data"]) == [str(cards[1].number)]
    assert (announced, Card.objects.get().title) == ([cards[1].number], "first")


def test_a_forced_stamp_reaches_the_right_row(ann, cards):
    first, second = cards
    first.touch(last_modified=1234)
    stamps = dict(Card.objects.values_list("title", "last_modified"))
    assert stamps == {"first": 1234, "second": second.last_modified}
    code = uuid.uuid4()
    assert ann.send("PUT", f"/api/boards/{code}", {"last_modified": 99}).json()["data"]["last_modified"] == 99


@pytest.mark.parametrize("shown_id", ["as derived", "primary key"])
def test_a_list_serializer_that_hides_rows_leaves_tombstones_with_ids(ann, cards, mount, shown_id):
    class Hiding(serializers.ListSerializer):
        def to_representation(self, rows):
            return [dict(item) for item in super().to_representation(rows) if item["title"] != "first"]

    def to_representation(self, row):
        return {"id": row.pk, "title": row.title}

    own = {"to_representation": to_representation} if shown_id == "primary key" else {}
    url = mount(viewset_for(serializer_for(Card, ["id", "title"], meta={"list_serializer_class": Hiding}, **own)))
    found = {record["id"]: record.get("title") for record in ann.data(f"{url}?_since={cards[0].last_modified - 1}")}
    assert found == {str(cards[0].number): None, str(cards[1].number): "second"}
