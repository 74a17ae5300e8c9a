"""A relation reads and writes the id that the related record has."""

import uuid

import pytest
from django.db import connection
from django.db.models import Prefetch
from django.test.utils import CaptureQueriesContext
from rest_framework import generics, serializers
from rest_framework.test import APIRequestFactory

from django_fieldspace.filters import FieldSpaceFilter
from django_fieldspace.testing import assert_dependencies_declared
from tests.keys.api import VIEWSETS, serializer_for, viewset_for
from tests.keys.models import Board, Card, Cover, Label
from tests.support.callers import ids, refusal


def test_a_parent_and_its_children_are_made_in_one_batch(mode, ann):
    code = str(uuid.uuid4())
    writes = [
        ("PUT", f"/boards/{code}", {"name": "Offline"}),
        ("PUT", "/labels/urgent", {}),
        ("POST", "/labels", {"id": "home"}),
        ("PUT", "/cards/8", {"board": code, "labels": ["urgent", "home"]}),
        ("PUT", "/cards/9", {"board": code, "after": "8"}),
        ("POST", "/covers", {"card": 9, "label": "home"}),
        ("PATCH", "/cards/8", {"title": "edited"}),
        ("PATCH", "/cards/9", {"title": "too"}),
    ]
    for status in (201, 200):  # The second time, the batch locks rows that are there.
        requests = [{"method": method, "path": path, "body": {"data": data}} for method, path, data in writes]
        body = ann.send("POST", "/api/batch", body={"requests": requests}).json()
        responses = body.get("data", body)["responses"]
        assert [response["status"] for response in responses] == [status] * (len(writes) - 2) + [200, 200]
        first, second = (response["body"]["data"] for response in responses[-2:])
        assert (first["id"], first["board"], sorted(first["labels"])) == ("8", code, ["home", "urgent"])
        assert (second["after"], second) == (8, ann.data("/api/cards/9"))
        writes = [write for write in writes if write[1] != "/covers"]
    [cover] = ann.data("/api/covers")
    assert (cover["card"], cover["label"]) == (9, "home")


@pytest.mark.parametrize("collection", ["cards", "covers"])
def test_a_page_takes_as_many_queries_however_long(ann, collection):
    counts = []
    for numbers in (range(2), range(2, 9)):
        for number in numbers:
            label = Label.objects.create(slug=f"l{number}")
            board = Board.objects.create(owner=ann.user)
            card = Card.objects.create(number=number, board=board, after=Card.objects.last())
            card.labels.add(label)
            Cover.objects.create(card=card, label=label)
        ann.data(f"/api/{collection}")
        with CaptureQueriesContext(connection) as queries:
            assert len(ann.data(f"/api/{collection}")) == numbers.stop
        counts.append(len(queries))
    assert counts[0] == counts[1]


def test_fast_paths_give_the_same_ids_without_loading_related_rows(ann, cards, mount, settings):
    url = mount(viewset_for(serializer_for(Card, ["id", "number", "board", "after"])))
    found = {}
    for is_on in (True, False):
        settings.FIELDSPACE = {"FAST_PATHS": is_on}
        with CaptureQueriesContext(connection) as queries:
            found[is_on] = [ann.data(url + query) for query in ("", "?_sort=id&offset=1", "?_fields=board")]
        assert any('"keys_board"."name"' in query["sql"] for query in queries) is not is_on
    assert found[True] == found[False]
    assert [record["after"] for record in found[True][0]] == [cards[0].number, None]


def test_a_prefetch_that_hides_the_parent_hides_its_id(ann, cards, mount):
    rows = Card.objects.prefetch_related(Prefetch("after", Card.objects.exclude(title="first")))
    url = mount(viewset_for(serializer_for(Card, ["after"]), queryset=rows))
    assert [record["after"] for record in ann.data(url)] == [None, None]


def test_a_hidden_parent_looks_like_a_missing_one(ann, bob, cards):
    mine = Board.objects.create(owner=bob.user)
    hidden = cards[0].number

    def problem(**data):
        response = bob.send("PUT", "/api/cards/1", {"board": str(mine.code), **data})
        return str(refusal(response, 400)["details"]["fields"])

    assert problem(after=hidden).replace(str(hidden), "5") == problem(after=5)
    assert "does not exist" in problem(board=str(cards[0].board.code))
    ann.send("PATCH", f"/api/cards/{hidden}", body={"permissions": {"read": [f"user:{bob.user.pk}"]}})
    assert "does not exist" in problem(after=cards[1].number)
    assert bob.create("/api/cards", id=1, board=str(mine.code), after=hidden)["after"] == hidden


@pytest.mark.parametrize("value", [True, 1.5, 10**40, {"a": 1}, [[]], "\0", "nope"])
@pytest.mark.parametrize("name", ["board", "after", "labels"])
def test_a_value_that_is_no_id_is_refused(ann, cards, name, value):
    sent = [value, value] if name == "labels" else value
    refusal(ann.send("PATCH", f"/api/cards/{cards[0].number}", {name: sent}), 400)


def test_a_record_is_sent_back_unchanged_although_its_parent_is_deleted(ann, cards):
    cover = Cover.objects.create(card=cards[0])
    cards[0].delete()
    record = ann.data(f"/api/covers/{cover.pk}")
    assert ann.send("PUT", f"/api/covers/{cover.pk}", record).json()["data"]["card"] == cards[0].number


@pytest.mark.parametrize("options", [{}, {"filterset_fields": ["id", "board", "after", "labels"]}])
def test_filters_on_a_relation_take_its_ids(ann, board, cards, mount, options):
    first, second = cards
    first.labels.add(Label.objects.create(slug="a"), Label.objects.create(slug="b"))
    other = Board.objects.create(owner=ann.user)
    Card.objects.create(number=1, board=other, title="third")
    url = mount(viewset_for(serializer_for(Card), **options))
    for query, titles in {
        f"board={other.code}": ["third"],
        f"not_board={other.code}": ["first", "second"],
        f"after={first.number}": ["second"],
        f"not_after={first.number}": ["first", "third"],
        "has_after=true": ["second"],
        "labels=a": ["first"],
        "contains_labels=a,b": ["first"],
        f"id={second.number}": ["second"],
    }.items():
        assert sorted(record["title"] for record in ann.data(f"{url}?{query}")) == titles, query
    boards = [record["board"] for record in ann.everything(f"{url}?_sort=board&_limit=1")]
    assert boards == sorted(map(str, [board.code, board.code, other.code]))


def test_nested_and_reverse_relations_show_ids(ann, board, cards, mount):
    first, second = cards
    Cover.objects.create(card=second)
    inner = serializer_for(Board, ["id", "cards"])
    card = serializer_for(Card, ["id", "after", "board"], board=inner(read_only=True))
    url = mount(viewset_for(serializer_for(Cover, ["card"], card=card(read_only=True))))
    [record] = ann.data(f"{url}?card.board.id={board.code}")
    record["card"]["board"]["cards"].sort()
    shown_board = {"id": str(board.code), "cards": [second.number, first.number]}
    assert record["card"] == {"id": second.number, "after": first.number, "board": shown_board}
    url = mount(viewset_for(serializer_for(Cover, ["card"], meta={"depth": 1})))
    assert ann.data(url)[0]["card"]["board"] == str(board.code)


def test_a_nested_serializer_writes_ids(ann, cards, mount):
    def create(self, validated):
        return Cover.objects.create(card=Card.objects.create(**validated["card"]))

    card = serializer_for(Card, ["number", "board", "after"])
    url = mount(viewset_for(serializer_for(Cover, ["card"], card=card(), create=create)))
    sent = {"number": 3, "board": str(cards[0].board.code), "after": cards[0].number}
    assert ann.create(url, card=sent)["card"] == sent
    assert Card.objects.get(number=3).after == cards[0]


def test_a_declared_field_keeps_its_meaning(ann, cards, mount):
    first, second = cards
    after = serializers.PrimaryKeyRelatedField(queryset=Card.objects.all(), allow_null=True)
    url = mount(viewset_for(serializer_for(Card, ["after"], after=after)))
    assert ann.data(f"{url}/{second.number}")["after"] == first.pk
    assert ann.send("PATCH", f"{url}/{first.number}", {"after": second.pk}).status_code == 200
    assert Card.objects.get(pk=first.pk).after == second


class Narrowed(serializers.PrimaryKeyRelatedField):
    def get_queryset(self):
        return super().get_queryset().exclude(title="second")


def narrow_in_init(self, *args, **kwargs):
    serializers.ModelSerializer.__init__(self, *args, **kwargs)
    self.fields["after"].queryset = Card.objects.exclude(title="second")


@pytest.mark.parametrize(
    "own",
    [
        {"serializer_related_field": Narrowed},
        {"__init__": narrow_in_init},
        {"meta": {"extra_kwargs": {"after": {"queryset": Card.objects.exclude(title="second")}}}},
    ],
)
def test_a_derived_field_keeps_the_projects_own_narrowing(ann, board, cards, mount, own):
    first, second = cards
    url = mount(viewset_for(serializer_for(Card, ["after"], **own)))
    Card.objects.create(number=3, board=board)
    refusal(ann.send("PATCH", f"{url}/3", {"after": second.number}), 400)
    assert ann.send("PATCH", f"{url}/3", {"after": first.number}).json()["data"]["after"] == first.number


def test_a_viewset_that_makes_its_own_serializer_shows_ids(ann, cards, mount):
    kind = serializer_for(Card, ["after"])
    url = mount(viewset_for(kind, get_serializer=lambda self, *args, **kwargs: kind(*args, **kwargs)))
    assert [record["after"] for record in ann.data(f"{url}?after={cards[0].number}")] == [cards[0].number]


def test_hyperlinks_lead_to_the_records(ann, board, cards, mount_all):
    linked = serializer_for(Card, ["url", "board", "title"], serializers.HyperlinkedModelSerializer)
    mount_all(card=viewset_for(linked), board=VIEWSETS["boards"])
    record = ann.data(f"/api/card/{cards[0].number}")
    assert (ann.data(record["url"])["title"], ann.data(record["board"])["name"]) == ("first", "Plans")
    assert ann.create("/api/card", id=5, board=record["board"])["board"] == record["board"]


def test_an_ordinary_view_shows_and_filters_by_primary_keys_as_before(cards):
    options = {"queryset": Card.objects.all(), "filter_backends": [FieldSpaceFilter]}
    view = generics.ListAPIView.as_view(serializer_class=serializer_for(Card, ["id", "after"]), **options)
    response = view(APIRequestFactory().get(f"/?id={cards[1].pk}"))
    assert response.data == [{"id": cards[1].pk, "after": cards[0].pk}]


def test_ids_need_no_declaration_but_other_columns_of_those_rows_do(ann, cards):
    Cover.objects.create(card=cards[0], label=Label.objects.create(slug="a"))
    assert_dependencies_declared(serializer_for(Cover), Cover.objects.all())
    own = {"name": serializers.SerializerMethodField(), "get_name": lambda self, row: row.label.name}
    with pytest.raises(AssertionError, match="keys_label"):
        assert_dependencies_declared(serializer_for(Cover, **own), Cover.objects.all())
    assert ids(ann.data("/api/covers?label=a")) == [str(Cover.objects.get().pk)]
