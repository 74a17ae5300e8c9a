"""DRF's own write mixins keep their answers on our viewsets, and change only what the caller may write."""

import pytest
from django.shortcuts import get_object_or_404
from rest_framework import mixins as drf
from rest_framework import serializers

from django_fieldspace import mixins
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.viewsets import ReadOnlyResourceViewSet, ResourceViewSet
from tests.guards import ways
from tests.guards.models import Sticker
from tests.guards.styles import DocSerializer
from tests.testapp.models import Doc, Task

DRF_MIXINS = (drf.CreateModelMixin, drf.UpdateModelMixin, drf.DestroyModelMixin)


def docs(*bases, **attributes):
    return type("Docs", bases, {"queryset": Doc.objects.all(), "serializer_class": DocSerializer, **attributes})


def own_get_object(self):
    return get_object_or_404(self.get_queryset(), pk=self.kwargs["pk"])


VIEWSETS = {
    "read-only": docs(*DRF_MIXINS, ReadOnlyResourceViewSet),
    "listed last": docs(ReadOnlyResourceViewSet, *DRF_MIXINS),
    "over ours": docs(*DRF_MIXINS, ResourceViewSet),
    "own get_object": docs(*DRF_MIXINS, ReadOnlyResourceViewSet, get_object=own_get_object),
}


@pytest.fixture
def hers(ann):
    return Doc.objects.create(pk="hers", owner=ann.user, title="old")


@pytest.fixture(params=VIEWSETS)
def served(request, mount_all):
    mount_all(docs=VIEWSETS[request.param])


@pytest.mark.parametrize("transport", ways.TRANSPORTS)
def test_reader_can_neither_edit_nor_delete(served, hers, ann, bob, transport):
    hers.grant("read", bob.user)
    send = ways.TRANSPORTS[transport](bob)
    whole = {"id": "hers", "title": "new", "owner": bob.user.pk}
    replies = [send("PATCH", "/hers", {"title": "new"}), send("PUT", "/hers", whole), send("DELETE", "/hers")]
    assert [reply.status for reply in replies] == [403] * 3
    assert list(Doc.objects.values_list("title", "owner")) == [("old", ann.user.pk)]


def test_owner_gets_drfs_answers(served, hers, ann):
    made = ann.send("POST", "/api/docs", body={"id": "new", "title": "a", "owner": ann.user.pk})
    assert (made.status_code, made.json()["title"]) == (201, "a")
    assert ann.send("PATCH", "/api/docs/hers", body={"title": "b"}).json()["title"] == "b"
    assert ann.send("DELETE", "/api/docs/hers").status_code == 204
    assert [row.pk for row in Doc.objects.all()] == ["new"]


def test_record_cannot_be_put_in_a_strangers_scope(served, hers, ann, bob):
    assert ann.send("POST", "/api/docs", body={"id": "new", "owner": bob.user.pk}).status_code == 403
    assert ann.send("PATCH", "/api/docs/hers", body={"owner": bob.user.pk}).status_code == 403
    assert list(Doc.objects.values_list("pk", "owner")) == [("hers", ann.user.pk)]


def test_writer_can_edit_but_not_take_a_shared_record(served, hers, ann, bob):
    hers.grant("write", bob.user)
    assert bob.send("PATCH", "/api/docs/hers", body={"title": "new"}).status_code == 200
    assert bob.send("PATCH", "/api/docs/hers", body={"owner": bob.user.pk}).status_code == 403
    assert list(Doc.objects.values_list("title", "owner")) == [("new", ann.user.pk)]


def test_relation_cannot_point_at_a_hidden_row(ann, bob, mount_all):
    def viewset(model, *names, **attributes):
        meta = type("Meta", (), {"model": model, "fields": ["id", *names]})
        serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta})
        return docs(
            *DRF_MIXINS,
            ReadOnlyResourceViewSet,
            queryset=model.objects.all(),
            serializer_class=serializer,
            **attributes,
        )

    mount_all(stickers=viewset(Sticker, "owner", "task"), tasks=viewset(Task, get_scopes=lambda self: ["red"]))
    statuses = [
        ann.send(
            "POST", "/api/stickers", body={"owner": ann.user.pk, "task": str(Task.objects.create(team=team).pk)}
        ).status_code
        for team in ("red", "blue")
    ]
    assert statuses == [201, 400]


def test_atomic_batch_keeps_no_write(hers, ann, mount_all):
    mount_all(docs=docs(drf.DestroyModelMixin, ResourceViewSet))
    requests = [
        {"method": "DELETE", "path": "/docs/hers"},
        {"method": "POST", "path": "/docs", "body": {"data": {"nonsense": 1}}},
    ]
    assert ann.send("POST", "/api/batch", body={"atomic": True, "requests": requests}).status_code == 400
    assert Doc.objects.get() == hers


def test_check_names_our_mixins():
    hints = [item.hint for item in check_viewset(VIEWSETS["over ours"]) if item.id == "fieldspace.W317"]
    assert [hint.split()[1] for hint in hints] == [
        f"django_fieldspace.mixins.{name}ModelMixin" for name in ("Create", "Destroy", "Update")
    ]
    assert list(check_viewset(docs(mixins.UpdateModelMixin, ReadOnlyResourceViewSet))) == []


@pytest.mark.parametrize(
    ("mixin", "statuses"),
    [
        (mixins.CreateModelMixin, [201, 405, 405, 405]),
        (mixins.UpdateModelMixin, [405, 403, 200, 405]),
        (mixins.DestroyModelMixin, [405, 405, 405, 200]),
    ],
)
def test_each_of_our_mixins_adds_only_its_action(hers, ann, mount_all, mixin, statuses):
    mount_all(docs=docs(mixin, ReadOnlyResourceViewSet))
    send = ways.direct(ann, "/api/docs")
    replies = [
        send("POST", "", {"data": {"id": "posted"}}),
        send("PUT", "/put", {"data": {}}),
        send("PATCH", "/hers", {"data": {"title": "new"}}),
        send("DELETE", "/hers"),
    ]
    assert [reply.status for reply in replies] == statuses
