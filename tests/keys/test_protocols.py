"""The same ids on the Kinto mount, on streams, in ICAR, in the admin and in OpenAPI."""

import uuid

import pytest
from asgiref.sync import sync_to_async
from django.contrib import admin
from django.db import connection
from django.test.utils import CaptureQueriesContext
from drf_spectacular.generators import SchemaGenerator

from django_fieldspace.admin import SyncAdminMixin
from tests.keys.models import Board, Card, Cover
from tests.support import icar
from tests.support.callers import ids
from tests.support.consumers import event_source, on_event_loop

KINTO = "/v1/buckets/default/collections/{}/records"


def test_a_kinto_client_chooses_ids_and_refers_to_them(ann):
    code = str(uuid.uuid4())
    assert ann.send("PUT", f"{KINTO.format('boards')}/{code}", {}, If_None_Match="*").status_code == 201
    card = ann.create(KINTO.format("cards"), id="4", board=code)
    assert (card["id"], card["board"]) == ("4", code)
    ann.send("DELETE", f"{KINTO.format('cards')}/4")
    assert ids(ann.data(f"{KINTO.format('cards')}?_since={card['last_modified']}")) == ["4"]


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_a_stream_sends_a_changed_key_as_a_tombstone_and_a_record(ann, board):
    code = uuid.uuid4()
    async with event_source("/api/boards/stream", ann) as source:
        assert ids(await source.records()) == [str(board.code)]
        await sync_to_async(Board.objects.update)(code=code)
        changes = {record["id"]: record.get("deleted", False) for record in await source.records()}
    assert changes == {str(board.code): True, str(code): False}


def test_an_icar_backing_uses_the_key_in_source_ids_and_relations(ann, board, cards, settings):
    datasets = {"own": {"PUSH": True, "MODELS": ["tests.keys.api.Cards"]}}
    settings.FIELDSPACE = {"ICAR": {"SOURCE": "test", "DATASETS": datasets}}
    settings.ROOT_URLCONF = "tests.contrib.icar.urls"
    icar.grant(ann, str(ann.user.pk))
    follower = icar.Follower(ann, "own")
    with CaptureQueriesContext(connection) as queries:
        follower.step()
    assert sum('FROM "keys_board"' in query["sql"] for query in queries) == 1
    assert follower.held[f"card/{cards[0].number}"]["title"] == "first"

    def push(make, **content):
        return icar.pushed(ann, make("card/7", ann.user.pk, kind="card", source="test", **content), dataset="own")

    push(icar.resource, board=str(board.code), title="pushed")
    Cover.objects.create(card=Card.objects.get(number=7))
    assert follower.caught_up().held["card/7"]["board"] == str(board.code)
    push(icar.deletion)
    assert "card/7" not in follower.caught_up().held
    push(icar.resource, board=str(board.code), title="anew")
    assert Cover.objects.get().card.title == "anew"
    Card.objects.filter(number=7).update(number=8)
    assert set(follower.caught_up().held) == {"card/8", *(f"card/{card.number}" for card in cards)}


def test_the_admin_refuses_the_key_of_a_deleted_row(root, board, use_urls):
    site = admin.AdminSite()
    site.register(Board, type("BoardAdmin", (SyncAdminMixin, admin.ModelAdmin), {}))
    use_urls({"admin/": site.urls[:2]})
    board.delete()
    form = {"code": board.code, "owner": root.user.pk, "name": "New"}
    assert b"A deleted board has this code." in root.post("/admin/keys/board/add/", form).content
    assert root.post("/admin/keys/board/add/", form | {"code": uuid.uuid4()}).status_code == 302
    board.full_clean()  # Its own key is no rival.


def test_openapi_gives_relations_the_type_of_the_key(db, settings):
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "drf_spectacular"]
    schemas = SchemaGenerator().get_schema(public=True)["components"]["schemas"]
    card = schemas["CardInput"]["properties"]
    assert (card["board"]["type"], card["board"]["format"]) == ("string", "uuid")
    assert (card["after"]["type"], card["labels"]["items"]["type"]) == ("integer", "string")
    assert schemas["BoardRecord"]["properties"]["id"] == {"type": "string"}
