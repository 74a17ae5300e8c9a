"""A write may point only at rows that its caller can see."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from rest_framework import permissions, serializers

from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.viewsets import ResourceViewSet
from tests.guards.models import Card, Project, Sticker
from tests.support.callers import refusal
from tests.testapp.api import TaskViewSet, serializer_for, viewset_for
from tests.testapp.models import Task

CARDS = "/api/cards"


class TeamViewSet(ResourceViewSet):
    def get_scopes(self):
        return self.request.user.groups.values_list("name", flat=True)


def cards(fields=("title", "project", "stickers", "task"), **declared):
    serializer = type("CardSerializer", (serializer_for(Card, list(fields)),), declared)
    return type("Cards", (TeamViewSet,), {"queryset": Card.objects.all(), "serializer_class": serializer})


@pytest.fixture(params=["by viewsets", "by scopes"])
def serve(request, mount_all, ann, bob):
    ann.join("a")
    bob.join("b")
    peers = {"projects": viewset_for(Project), "stickers": viewset_for(Sticker), "tasks": TaskViewSet}
    return lambda viewset: mount_all(cards=viewset, **(peers if request.param == "by viewsets" else {}))


@pytest.fixture
def hers(ann):
    return Project.objects.create(pk=1, owner=ann.user, slug="hers")


@pytest.fixture
def his(bob):
    return Project.objects.create(pk=2, owner=bob.user, slug="his")


def answers_alike(caller, data, row):
    """The refusal for a row out of sight is that for the same row once it is gone."""
    hidden = refusal(caller.send("POST", CARDS, data), 400)
    type(row)._base_manager.filter(pk=row.pk).delete()
    assert refusal(caller.send("POST", CARDS, data), 400) == hidden
    assert not Card.objects.exists()


class OwnLookup(serializers.RelatedField):
    def to_internal_value(self, data):
        if not (found := Project.objects.filter(pk=data).first()):
            raise serializers.ValidationError(f'Invalid pk "{data}" - object does not exist.')
        return found

    def to_representation(self, value):
        return value.pk


@pytest.mark.parametrize(
    ("name", "field", "attribute"),
    [
        ("project", None, "pk"),
        ("project", serializers.SlugRelatedField("slug", queryset=Project.objects.all()), "slug"),
        ("project", OwnLookup(queryset=Project.objects.all()), "pk"),
        ("project_id", serializers.IntegerField(), "pk"),
    ],
)
def test_strangers_row_is_as_missing_as_none(serve, bob, hers, his, name, field, attribute):
    serve(cards([name], **({name: field} if field else {})))
    answers_alike(bob, {name: getattr(hers, attribute)}, hers)
    assert bob.create(CARDS, **{name: getattr(his, attribute)})[name] == getattr(his, attribute)


def test_strangers_row_in_a_list_is_as_missing_as_none(serve, ann, bob):
    serve(cards())
    theirs, own = (Sticker.objects.create(owner=caller.user) for caller in (ann, bob))
    answers_alike(bob, {"stickers": [own.pk, theirs.pk, 10**6]}, theirs)


def test_row_of_another_team_is_refused(serve, bob):
    serve(cards())
    answers_alike(bob, {"task": (task := Task.objects.create(team="a")).pk}, task)
    assert bob.create(CARDS, task=Task.objects.create(team="b").pk)


def test_nested_serializer_is_guarded(serve, bob, hers):
    class Inner(serializers.ModelSerializer):
        class Meta:
            model, fields = Card, ["project"]

    serve(cards(["inner"], inner=Inner(source="*")))
    answers_alike(bob, {"inner": {"project": hers.pk}}, hers)


def test_shared_row_is_in_sight(serve, bob, hers):
    serve(cards())
    hers.grant("read", bob.user)
    assert bob.create(CARDS, project=hers.pk)["project"] == hers.pk


def test_slug_is_looked_up_among_the_callers_rows(serve, bob, hers, his):
    Project.objects.update(slug="same")
    serve(cards(["project"], project=serializers.SlugRelatedField("slug", queryset=Project.objects.all())))
    bob.create(CARDS, project="same")
    assert Card.objects.get().project == his


def test_unchanged_values_pass_whoever_set_them(serve, ann, bob, hers):
    serve(cards())
    card = Card.objects.create(team="b", project=hers)
    card.stickers.add(theirs := Sticker.objects.create(owner=ann.user))
    url, own = f"{CARDS}/{card.pk}", Sticker.objects.create(owner=bob.user)
    sent = bob.data(url) | {"title": "new", "stickers": [theirs.pk, own.pk]}
    assert bob.send("PUT", url, sent).json()["data"] | {"last_modified": 0} == sent | {"last_modified": 0}
    refusal(bob.send("PATCH", url, {"stickers": [Sticker.objects.create(owner=ann.user).pk]}), 400)


def test_field_can_opt_out(serve, bob, hers):
    serve(type("Open", (cards(),), {"unscoped_relations": ["project"]}))
    assert bob.create(CARDS, project=hers.pk)["project"] == hers.pk


def test_what_the_related_viewset_hides_is_out_of_sight(mount_all, bob, his):
    bob.join("b")
    mount_all(cards=cards(), projects=viewset_for(Project, queryset=Project.objects.exclude(slug="his")))
    refusal(bob.send("POST", CARDS, {"project": his.pk}), 400)
    mount_all(cards=cards(), projects=viewset_for(Project, permission_classes=[permissions.IsAdminUser]))
    refusal(bob.send("POST", CARDS, {"project": his.pk}), 400)
    kinto = bob.send("POST", "/v1/buckets/default/collections/cards/records", {"project": his.pk})
    assert kinto.status_code == 400


def test_record_that_is_served_but_not_listed_is_in_sight(mount_all, bob, hers, his):
    class Unlisted(viewset_for(Project)):
        def get_queryset(self):
            return super().get_queryset().none() if self.action == "list" else super().get_queryset()

    bob.join("b")
    mount_all(cards=cards(), projects=Unlisted)
    assert bob.create(CARDS, project=his.pk)
    refusal(bob.send("POST", CARDS, {"project": hers.pk}), 400)


def test_check_warns_when_nothing_tells():
    stickers = viewset_for(Sticker, ["task"])
    assert [message.id for message in check_viewset(stickers)] == ["fieldspace.W315"]
    assert list(check_viewset(stickers, [TaskViewSet])) == []
    assert list(check_viewset(viewset_for(Sticker, ["task"], unscoped_relations=["task"]))) == []


def test_list_of_ids_costs_the_same_queries_however_long(serve, bob):
    serve(cards())
    counts = []
    for size in (2, 2, 200):
        keys = [sticker.pk for sticker in Sticker.objects.bulk_create(Sticker(owner=bob.user) for _ in range(size))]
        with CaptureQueriesContext(connection) as queries:
            assert sorted(bob.create(CARDS, stickers=keys)["stickers"]) == keys
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_list_of_ids_has_a_limit_that_a_stored_list_is_not_held_to(serve, bob, settings):
    serve(cards())
    keys = [sticker.pk for sticker in Sticker.objects.bulk_create(Sticker(owner=bob.user) for _ in range(4))]
    card = bob.create(CARDS, stickers=keys)
    settings.FIELDSPACE = {"MAX_LIST_VALUES": 3}
    assert "MAX_LIST_VALUES" in refusal(bob.send("POST", CARDS, {"stickers": keys}), 400)["message"]
    assert bob.send("PUT", f"{CARDS}/{card['id']}", card).status_code == 200
