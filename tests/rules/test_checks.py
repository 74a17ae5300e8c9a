"""Mistakes in rules, and viewsets that hide rows in ways that the feed cannot follow."""

from datetime import date

import pytest
from django.core.cache import cache
from django.db import models
from django.db.models import Exists, F, Q
from django.db.models.functions import Now
from django.test.utils import isolate_apps
from django.utils import timezone
from rest_framework import filters, serializers

from django_fieldspace.access import Rule
from django_fieldspace.checks.models import check_model, check_rules
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.models import SyncModel
from tests.paths.api import TeamViewSet
from tests.paths.api import viewset_for as team_viewset
from tests.paths.models import Reminder, Task
from tests.rules.api import viewset_for
from tests.rules.models import Fee, Route
from tests.testapp import api as testapp
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db

ANYONE = "system.Authenticated"


@pytest.mark.parametrize(
    ("declared", "named"),
    [
        ("skipper", "sync_readers is 'skipper'"),
        ([Rule(None)], "sync_readers is"),
        (["club__grups"], "rules.Club has no field or relation 'grups'"),
        (["club"], "last step 'club' leads to rules.Club"),
        (["published"], "last step 'published' is a column"),
        (["system.Anyone"], "no field or relation 'system.Anyone'"),
        ([Rule(ANYONE, when={"published": True})], "its condition is a dict"),
        ([Rule(ANYONE, when=Q(club__is_opn=True))], "no field or relation 'is_opn'"),
        ([Rule(ANYONE, when=Q(name__regex="a"))], "'name__regex'"),
        ([Rule(ANYONE, when=Q(last_modified__gt=1))], "'last_modified' is a stamp"),
        ([Rule(ANYONE, when=Q(skipper__last_login__gt=Now()))], "'skipper__last_login__gt' has a Now"),
        ([Rule(ANYONE, when=Q(skipper__last_login__gt=timezone.now()))], "has a datetime"),
        ([Rule(ANYONE, when=Q(club="first"))], "'club' cannot be compared with 'first'"),
        ([Rule(ANYONE, when=Q(name="$$"))], "'$$'"),
        ([Rule(ANYONE, when=Q(name=F("club")))], "columns of different types"),
        ([Rule(ANYONE, when=Q(sync_permissions=1))], "'sync_permissions' cannot be compared"),
        ([Rule(ANYONE, when=~Q(crewing__role="spy"))], "~ is used across rules.Crew"),
        ([Rule(ANYONE, when=Q(Exists(Route.objects.all())))], "which triggers cannot follow"),
    ],
)
def test_bad_rule_is_an_error_that_names_the_step(monkeypatch, declared, named):
    monkeypatch.setattr(Route, "sync_readers", declared)
    [error] = check_rules()
    assert (error.id, error.obj, bool(error.hint)) == ("fieldspace.E122", Route, True)
    assert named in error.msg


@isolate_apps("tests.rules")
def test_rules_on_a_model_that_is_not_synced_get_a_warning():
    model = type("Plain", (models.Model,), {"__module__": "tests.rules.models", "sync_readers": ["owner"]})
    assert [message.id for message in check_model(model)] == ["fieldspace.W123"]


@isolate_apps("tests.rules")
def test_manager_that_cannot_be_checked_says_so():
    manager = type("OfTenant", (models.Manager,), {"get_queryset": lambda self: self.tenant})
    model = type("Thing", (SyncModel,), {"__module__": "tests.rules.models", "objects": manager()})
    assert [message.id for message in check_model(model)] == ["fieldspace.W112"]


def test_sound_rules_pass(monkeypatch):
    conditions = [Q(), Q(club=None), Q(crewing__isnull=True), Q(club__in=[]), Q(name__range=("a", "b"))]
    rules = [Rule("crewing__user", when=~Q(crewing__role="spy")), *(Rule(ANYONE, when=when) for when in conditions)]
    monkeypatch.setattr(Route, "sync_readers", ["skipper__groups__user", *rules])
    assert check_rules() == []


def found(viewset):
    return {message.id.removeprefix("fieldspace."): message for message in check_viewset(viewset)}


def narrowed(model, condition, **more):
    """A viewset whose `get_queryset()` filters by `condition(user)`."""
    body = {"get_queryset": lambda self: model.objects.filter(condition(self.request.user)), **more}
    if model in (Route, Fee):
        return viewset_for(model, **body)
    base = testapp.viewset_for(Note, ["text"]) if model is Note else team_viewset(model, TeamViewSet)
    return type("Narrowed", (base,), body)


class ByPermission(filters.BaseFilterBackend):
    def filter_queryset(self, request, rows, view):
        return rows.filter(pk__in=list(request.user.user_permissions.values_list("pk", flat=True)))


def until_now(self):
    return Route.objects.filter(club__in=list(self.request.user.groups.all()), skipper__last_login=timezone.now())


UNFOLLOWED = {
    "caller, through Note.text": narrowed(Note, lambda user: Q(owner=user) | Q(text="public")),
    "through Note.slug": narrowed(Note, lambda user: Q(slug=user.username)),
    "through Note.text": narrowed(Note, lambda user: Q() if user.is_staff else Q(text="public")),
    "through Project.lead": narrowed(Task, lambda user: Q(project__lead=user)),
    "through Route.name": narrowed(Route, lambda user: Q(crewing__user=user) | Q(name="open")),
    "through a subquery": narrowed(Note, lambda user: Q(Exists(Route.objects.filter(skipper=user)))),
    "it reads the database": testapp.viewset_for(Note, ["text"], filter_backends=[ByPermission]),
    "AttributeError": narrowed(Note, lambda user: Q(text=user.profile.space)),
    "the time. C": narrowed(Route, lambda user: Q(skipper__last_login__gt=timezone.now())),
    "the time. Cl": narrowed(Note, lambda user: Q(owner__last_login__date=date.today())),
    "the time. Cli": viewset_for(Route, queryset=Route.objects.filter(skipper__last_login__lt=Now())),
    "the time. Clie": viewset_for(Route, get_queryset=until_now),
}


@pytest.mark.parametrize("cause", UNFOLLOWED)
def test_rows_that_depend_on_the_caller_or_the_time_get_a_warning_until_it_is_answered(cause):
    warning = found(UNFOLLOWED[cause])["W323"]
    assert cause in warning.msg
    assert "sync_readers" in warning.hint
    assert "get_sync_context()" in warning.hint
    answered = type("Answered", (UNFOLLOWED[cause],), {"get_sync_context": lambda self: 1})
    assert "W323" not in found(answered)


@pytest.mark.parametrize(
    "viewset",
    [
        narrowed(Note, lambda user: Q(owner=user, text="the same for all")),
        narrowed(Task, lambda user: Q(project__team__in=user.groups.all())),
        narrowed(Task, lambda user: Q(project__team__user=user)),
        narrowed(Reminder, lambda user: Q() if user.is_superuser else Q(project__lead=user)),
        narrowed(Fee, lambda user: Q(member__club__members__user=user)),
        narrowed(Route, lambda user: Q(skipper=user) | Q(published=True) | Q(crewing__user=user)),
        viewset_for(Route, filter_backends=[ByPermission]),
        viewset_for(Route, get_queryset=lambda self: Route.objects.filter(club=self.kwargs["club"])),
    ],
)
def test_filter_that_the_scope_or_rules_explain_gets_no_warning(viewset):
    assert found(viewset) == {}


def note_viewset(**body):
    meta = type("Meta", (), {"model": Note, "fields": ["text"]})
    serializer = type("NoteSerializer", (serializers.ModelSerializer,), {"Meta": meta, **body})
    return testapp.viewset_for(Note, serializer_class=serializer, filter_fields=[], ordering_fields=[])


def fields_for_staff(**extra):
    def get_fields(self):
        fields = serializers.ModelSerializer.get_fields(self)
        return fields | extra if self.context["request"].user.is_staff else fields

    return note_viewset(get_fields=get_fields)


def test_serializer_that_reads_the_request_is_checked_and_gives_only_warnings():
    assert list(found(fields_for_staff())) == []
    assert list(found(fields_for_staff(place=serializers.CharField(source="folder.name")))) == ["W305"]
    assert list(found(fields_for_staff(deleted_=serializers.CharField(), id=serializers.CharField(source="text")))) == [
        "W325"
    ]


def test_serializer_that_cannot_be_checked_says_so():
    warning = found(note_viewset(get_fields=lambda self: self.context["request"].space.fields))["W324"]
    assert "'space'" in warning.msg


def test_filter_fields_are_checked_beside_an_own_queryset():
    assert list(found(narrowed(Note, lambda user: Q(owner=user), filter_fields=["txet"]))) == ["W325"]


def test_cached_representation_gets_a_warning_until_its_key_has_the_stamp():
    assert list(found(note_viewset(to_representation=lambda self, note: cache.get(note.pk)))) == ["W326"]
    keyed = note_viewset(to_representation=lambda self, note: cache.get(f"{note.pk} {note.last_modified}"))
    assert found(keyed) == {}


def test_many_related_fields_get_one_hint():
    extra = {name: serializers.CharField(source="folder.name") for name in "abcdefgh"}
    [warning] = check_viewset(fields_for_staff(**extra))
    assert "'a', 'b', 'c', 'd', 'e', 'f', 'g', 'h'" in warning.msg
    assert warning.hint.count('"folder__name"') == 1
