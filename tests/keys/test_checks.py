"""Mistakes in and around sync_key are named."""

import pytest
from django.db import models
from django.test.utils import isolate_apps
from rest_framework import serializers

from django_fieldspace.checks.models import check_model
from django_fieldspace.checks.serializers import check_key
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.models import SyncModel, UniqueAmongLive
from tests.keys.api import VIEWSETS, serializer_for, viewset_for
from tests.keys.models import Board, Card, Cover, Label

DEFERRED = models.UniqueConstraint(fields=["code"], name="one", deferrable=models.Deferrable.DEFERRED)


def messages(viewset):
    return [(message.id.removeprefix("fieldspace."), message.msg, message.hint) for message in check_viewset(viewset)]


@pytest.mark.parametrize(
    ("name", "field", "constraints", "problem"),
    [
        ("cod", models.UUIDField(unique=True), [], "is not a column"),
        (["code"], models.UUIDField(unique=True), [], "is not a column"),
        ("code", models.UUIDField(), [], "is not unique"),
        ("code", models.UUIDField(), [UniqueAmongLive(fields=["code"], name="one")], "is not unique"),
        ("code", models.UUIDField(), [DEFERRED], "is not unique"),
        ("code", models.UUIDField(unique=True, null=True), [], "can be null"),
        ("code", models.FloatField(unique=True), [], "is a FloatField"),
        ("code", models.OneToOneField("self", models.CASCADE), [], "is a OneToOneField"),
        ("last_modified", models.UUIDField(), [], "the triggers keep"),
        ("id", models.UUIDField(), [], None),
    ],
)
def test_a_key_that_cannot_serve_is_an_error(name, field, constraints, problem):
    with isolate_apps("tests.keys"):
        meta = type("Meta", (), {"constraints": constraints})
        body = {"__module__": Board.__module__, "Meta": meta, "code": field, "sync_key": name}
        found = list(check_key(type("Thing", (SyncModel,), body)))
    assert [message.id for message in found] == ["fieldspace.E121"] * bool(problem)
    assert all(f"sync_key names {name!r}, which {problem}" in message.msg for message in found)


def test_a_proxy_cannot_change_the_key():
    with isolate_apps("tests.keys"):
        body = {"__module__": Board.__module__, "Meta": type("Meta", (), {"proxy": True}), "sync_key": None}
        [message] = check_key(type("Other", (Board,), body))
    assert message.msg == "A proxy model changes sync_key."


def test_sound_declarations_raise_no_finding():
    for viewset in VIEWSETS.values():
        model = viewset.queryset.model
        assert [*messages(viewset), *check_key(model), *check_model(model)] == []
    linked = serializer_for(Card, ["url", "board", "labels"], serializers.HyperlinkedModelSerializer)
    assert messages(viewset_for(linked)) == []
    assert messages(viewset_for(serializer_for(Board, ["id"], id=serializers.UUIDField(source="code")))) == []


def test_another_lookup_field_is_pointed_to_sync_key():
    [(number, _, hint)] = messages(viewset_for(serializer_for(Label), lookup_field="name"))
    assert (number, "sync_key = 'name' on Label" in hint) == ("E308", True)


def test_a_reverse_relation_is_told_which_dependency_it_needs():
    [(number, _, hint)] = messages(viewset_for(serializer_for(Board, ["cards"])))
    assert (number, 'sync_depends_on = ["cards__number"]' in hint) == ("W305", True)


@pytest.mark.parametrize(
    "field",
    [
        serializers.PrimaryKeyRelatedField(source="label", read_only=True),
        serializers.PrimaryKeyRelatedField(source="label", queryset=Label.objects.all(), write_only=True),
        serializers.IntegerField(source="label_id"),
        serializers.ReadOnlyField(source="label.pk"),
        serializers.HyperlinkedRelatedField(source="label", view_name="labels-detail", read_only=True),
        serializer_for(Label, ["id"], id=serializers.IntegerField())(source="label"),
    ],
)
def test_a_declared_field_with_a_primary_key_that_clients_do_not_know_is_a_warning(field):
    [(number, message, _)] = messages(viewset_for(serializer_for(Cover, ["tag"], tag=field)))
    assert (number, "Label, whose records have 'slug' as their id" in message) == ("W321", True)
