import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import connection, models
from django.test.utils import isolate_apps
from rest_framework import pagination, serializers
from rest_framework.decorators import action

from django_fieldspace.backends.layout import prefix_for
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.checks.database import check_routing, check_triggers
from django_fieldspace.checks.models import check_model
from django_fieldspace.checks.settings import check_settings
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.conf import NAMES
from django_fieldspace.models import LastModifiedMixin, LiveManager, SyncModel, SyncQuerySet, UniqueAmongLive
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder, Note, Plain, Task


def found(messages):
    messages = list(messages)
    assert all(message.hint for message in messages)
    return [message.id.removeprefix("fieldspace.") for message in messages]


def model(base=SyncModel, meta=None, name="Thing", **body):
    return type(name, (base,), {"__module__": "tests.testapp.models", "Meta": type("Meta", (), meta or {}), **body})


class HidesButDestroys(models.Manager):
    def get_queryset(self):
        return super().get_queryset().filter(deleted=False)


def soft_through():
    keys = {name: models.ForeignKey(to, models.CASCADE) for name, to in (("thing", "Thing"), ("far", "Far"))}
    far, through = model(name="Far"), model(name="Through", **keys)
    return model(links=models.ManyToManyField(far, through=through))


MODELS = {
    "W101": [
        lambda: model(slug=models.SlugField(unique=True)),
        lambda: model(a=models.IntegerField(), meta={"unique_together": [("a", "id")]}),
        lambda: model(a=models.IntegerField(), meta={"constraints": [models.UniqueConstraint(fields=["a"], name="a")]}),
    ],
    "E102": [
        lambda: model(objects=models.Manager()),
        lambda: model(mine=SyncQuerySet.as_manager()),
        lambda: model(objects=HidesButDestroys()),
        lambda: model(meta={"default_manager_name": "all_objects"}),
    ],
    "E103": [lambda: model(model(name="Parent"))],
    "E104": [
        lambda: model(sync_scope="nothing"),
        lambda: model(sync_scope="day", day=models.DateField()),
        lambda: model(model(name="Real", n=models.IntegerField()), {"proxy": True}, sync_scope="n"),
    ],
    "E105": [lambda: model(pk=models.CompositePrimaryKey("a", "b"), a=models.IntegerField(), b=models.IntegerField())],
    "E106": [lambda: model(last_modified=models.DateTimeField()), lambda: model(deleted=None)],
    "E107": [lambda: model(meta={"base_manager_name": "objects"})],
    "E108": [lambda: model(LastModifiedMixin, {"constraints": [UniqueAmongLive(fields=["id"], name="a")]})],
    "W109": [soft_through],
    None: [
        lambda: model(objects=LiveManager.from_queryset(type("Mine", (SyncQuerySet,), {}))()),
        lambda: model(LastModifiedMixin, objects=models.Manager(), slug=models.SlugField(unique=True)),
    ],
}


@pytest.mark.parametrize(("expected", "build"), [(key, build) for key, builds in MODELS.items() for build in builds])
def test_models(expected, build):
    with isolate_apps("tests.testapp"):
        assert found(check_model(build())) == ([expected] if expected else [])


def with_field(model, **fields):
    meta = type("Meta", (), {"model": model, "fields": list(fields)})
    return viewset_for(model, serializer_class=type("S", (serializers.ModelSerializer,), {"Meta": meta, **fields}))


def envelope(self, request):
    """An action with an unlucky name."""


VIEWSETS = {
    "E301": [viewset_for(Plain)],
    "E302": [
        viewset_for(Folder, queryset=Folder.objects.filter(name="public")),
        viewset_for(Folder, get_queryset=lambda self: Folder.objects.filter(name=self.request.user.username)),
    ],
    "E303": [viewset_for(Task)],
    "E304": [viewset_for(Folder, get_scopes=lambda self: [])],
    "W305": [
        with_field(Note, place=serializers.CharField(source="folder.name")),
        with_field(Note, folder=serializers.StringRelatedField()),
        with_field(Note, tags=serializers.SlugRelatedField("label", many=True, read_only=True)),
        with_field(Note, folder=viewset_for(Folder).serializer_class()),
        with_field(Folder, children=serializers.PrimaryKeyRelatedField(many=True, read_only=True)),
    ],
    "E306": [
        with_field(Folder, id=serializers.CharField(source="name")),
        with_field(Folder, last_modified=serializers.CharField(source="name")),
    ],
    "E307": [
        viewset_for(Note, ["text"], **{name: ["slug"]})
        for name in ("search_fields", "filter_fields", "ordering_fields")
    ],
    "E308": [viewset_for(Note, lookup_field="slug")],
    "E310": [viewset_for(Note, envelope=action(detail=False)(envelope))],
    "E316": [
        viewset_for(Note, ["text"], retired_fields=retired)
        for retired in (["body"], {"text": None}, {"body": "txet"}, {"body": "words", "words": "text"})
    ],
    "E309": [viewset_for(Note, pagination_class=pagination.CursorPagination)],
    None: [
        viewset_for(Folder, queryset=Folder.objects.filter(name="public"), reveal_excluded_ids=True),
        viewset_for(Folder, queryset=Folder.all_objects.select_related("parent")),
        viewset_for(Note, ["text"], retired_fields={"body": "text", "weather": None}),
        with_field(Note, folder_id=serializers.IntegerField()),
        type(
            "Accepted", (with_field(Note, folder=serializers.StringRelatedField()),), {"untracked_fields": ["folder"]}
        ),
    ],
}


@pytest.mark.parametrize(("expected", "viewset"), [(key, item) for key, items in VIEWSETS.items() for item in items])
def test_viewsets(expected, viewset):
    assert found(check_viewset(viewset)) == ([expected] if expected else [])


@pytest.mark.django_db(databases=["default", "other"])
def test_viewsets_are_found_through_the_urls_and_narrowing_is_refused_without_checks_too(ann, mount):
    url = mount(VIEWSETS["E302"][1])
    assert found(checks.run_checks()) == ["E302"]
    with pytest.raises(ImproperlyConfigured, match="reveal_excluded_ids"):
        ann.get(url)


@pytest.mark.django_db(databases=["default", "other"])
def test_sound_project_has_no_message():
    assert checks.run_checks(databases=["default", "other"]) == []


def test_unknown_setting(settings):
    settings.FIELDSPACE = {"PAGESIZE": 5}
    [message] = check_settings()
    assert (message.id, message.hint) == ("fieldspace.E001", "Did you mean 'PAGE_SIZE'?")


@pytest.mark.parametrize("name", sorted(NAMES))
def test_each_setting_is_checked(settings, name):
    settings.FIELDSPACE = {name: -1.5}
    assert found(check_settings()) == ["E002"]


@pytest.mark.django_db
def test_missing_triggers():
    tracker_for("default").drop(prefix_for("testapp.folder") + "delete")
    [message] = check_triggers(["default"])
    assert (message.id, message.obj, "migrate" in message.hint) == ("fieldspace.W203", Folder, True)


@pytest.mark.postgresql
@pytest.mark.django_db
@pytest.mark.parametrize("table", ["testapp_folder", "fieldspace_pending"])
def test_disabled_triggers(table):
    connection.cursor().execute(f"ALTER TABLE {table} DISABLE TRIGGER USER")
    assert Folder in [message.obj for message in check_triggers(["default"])]


def test_unsupported_database(monkeypatch):
    monkeypatch.setattr(connection, "vendor", "mysql")
    assert found(check_routing()) == ["E201"]


def test_router_that_keeps_the_clocks_away(settings):
    class NoClocks:
        def allow_migrate(self, db, app_label, **hints):
            return db == "default" if app_label == "django_fieldspace" else None

    settings.DATABASE_ROUTERS = [NoClocks(), *settings.DATABASE_ROUTERS]
    assert found(check_routing()) == ["E202"]


@pytest.mark.postgresql
def test_strict_isolation(monkeypatch):
    from psycopg import IsolationLevel

    options = {"isolation_level": IsolationLevel.SERIALIZABLE}
    monkeypatch.setitem(connection.settings_dict, "OPTIONS", options)
    assert found(check_routing()) == ["W204"]
