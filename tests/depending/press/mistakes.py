"""The checks, and the assertion for what they cannot examine."""

import re

import pytest
from django.contrib.auth.models import Group, User
from django.core import checks
from django.db import connection
from rest_framework import serializers

from django_fieldspace.checks.database import check_triggers
from django_fieldspace.checks.models import check_declaration
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.testing import assert_dependencies_declared
from django_fieldspace.viewsets import ResourceViewSet
from tests.depending.press.api import VIEWSETS
from tests.depending.press.changes import populate
from tests.depending.press.models import Attachment, Bookmark, Post, Remark, Topic
from tests.support.stamping import sql

pytest_plugins = ["tests.depending.press.fixtures"]


@pytest.fixture
def declare(monkeypatch):
    def declare(model, paths):
        monkeypatch.setattr(model, "sync_depends_on", paths)
        monkeypatch.setattr(model._meta.get_field("sync_position"), "depends_on", paths)

    return declare


def serializer_of(model, names=(), **declared):
    meta = type("Meta", (), {"model": model, "fields": [*names, *declared]})
    return type("Shown", (serializers.ModelSerializer,), {"Meta": meta, **declared})


def warnings_about(serializer):
    body = {"queryset": serializer.Meta.model.objects.all(), "serializer_class": serializer}
    return [found for found in check_viewset(type("View", (ResourceViewSet,), body)) if found.id == "fieldspace.W305"]


def test_the_project_passes_every_check(db):
    assert checks.run_checks(databases=["default"]) == []


@pytest.mark.parametrize(
    ("model", "declared", "problem", "hint"),
    [
        (Post, ["blog__onwer__username"], "press.Blog has no field or relation 'onwer'", "owner"),
        (Post, ["blog__name__first"], "'name' is a column of press.Blog", "End the path"),
        (Post, ["topics__last_modified"], "'last_modified' is a stamp", "columns"),
        (Post, ["blog__"], "has no field or relation ''", "Choose from"),
        (Post, "blog", "sync_depends_on is 'blog'", "list"),
        (Post, [1], "sync_depends_on is [1]", "list"),
        (Remark, ["subject__title"], "'subject' of press.Remark can point at any table", "related_query_name"),
    ],
)
def test_a_bad_path_is_an_error_that_names_the_step(declare, model, declared, problem, hint):
    declare(model, declared)
    [error] = check_declaration(model)
    assert error.id == "fieldspace.E120"
    assert problem in error.msg
    assert hint in error.hint


def test_a_path_into_another_database_is_an_error(settings):
    class UsersElsewhere:
        def db_for_write(self, model, **hints):
            return "elsewhere" if model is User else None

        def allow_migrate(self, db, app_label, **hints):
            return app_label != "auth"

    settings.DATABASE_ROUTERS = [UsersElsewhere()]
    [error] = check_declaration(Post)
    assert "auth.User is in another database" in error.msg


SHOWN = [
    (VIEWSETS["bookmarks"].serializer_class, '["tags__name", "remarks__text"]'),
    (VIEWSETS["topics"].serializer_class, '["parent__name", "posts__title"]'),
    (serializer_of(Post, owner=serializers.IntegerField(source="blog.owner_id")), '["blog__owner_id"]'),
    (serializer_of(Post, blog=serializers.StringRelatedField()), '["blog"]'),
    (serializer_of(Post, ["attachments"]), '["attachments__pk"]'),
    (
        serializer_of(Post, attachments=serializer_of(Attachment, ["id", "name"])(many=True)),
        '["attachments__id", "attachments__name"]',
    ),
    (serializer_of(Topic, posts=serializer_of(Post, ["topics"])(many=True)), '["posts__topics__pk"]'),
]


@pytest.mark.parametrize(("serializer", "paths"), SHOWN, ids=[paths for _, paths in SHOWN])
def test_the_warning_gives_the_line_that_silences_it(declare, serializer, paths):
    declare(serializer.Meta.model, [])
    lines = {re.search(r"sync_depends_on = (.*)", warning.hint)[1] for warning in warnings_about(serializer)}
    assert lines == {paths}
    declare(serializer.Meta.model, re.findall(r"\w+", paths))
    assert warnings_about(serializer) == []


def test_another_column_of_the_same_row_is_not_covered_and_the_line_keeps_what_is_declared(declare):
    declare(Post, ["blog__owner__username"])
    [warning] = warnings_about(serializer_of(Post, email=serializers.CharField(source="blog.owner.email")))
    assert 'sync_depends_on = ["blog__owner__username", "blog__owner__email"]' in warning.hint


def test_a_related_rows_stamp_is_never_covered():
    [warning] = warnings_about(serializer_of(Post, topics=serializer_of(Topic, ["last_modified"])(many=True)))
    assert "'last_modified' is a stamp" in warning.hint


@pytest.mark.parametrize("viewset", VIEWSETS.values())
def test_the_assertion_passes_when_every_table_is_declared(db, declare, viewset):
    populate("a")
    assert_dependencies_declared(viewset.serializer_class, viewset.queryset)
    declare(viewset.queryset.model, [])
    with pytest.raises(AssertionError, match="does not reach"):
        assert_dependencies_declared(viewset.serializer_class, viewset.queryset)


def with_method(model, method, names=()):
    return type(
        "Shown", (serializer_of(model, names, extra=serializers.SerializerMethodField()),), {"get_extra": method}
    )


def test_the_assertion_names_the_tables_that_a_method_reads_even_if_they_are_prefetched(db, declare):
    populate("a")
    declare(Bookmark, [])
    shown = with_method(Bookmark, lambda self, row: [tag.name for tag in row.tags.all()])
    with pytest.raises(AssertionError, match=re.escape("taggit_tag (taggit.Tag), which is behind 'tags'")):
        assert_dependencies_declared(shown, Bookmark.objects.prefetch_related("tags"))


def test_the_assertion_tells_the_ids_of_links_from_their_names(db, declare):
    populate("a")
    declare(Post, [])
    assert_dependencies_declared(serializer_of(Post, ["topics"]), Post.objects.all())
    shown = with_method(Post, lambda self, row: [topic.name for topic in row.topics.all()], ["topics"])
    with pytest.raises(AssertionError, match="press_topic"):
        assert_dependencies_declared(shown, Post.objects.all())


def test_the_assertion_passes_the_context_and_can_ignore_a_model(db):
    populate("a")
    shown = with_method(Post, lambda self, row: self.context["groups"].count())
    context = {"groups": Group.objects}
    assert_dependencies_declared(shown, Post.objects.all(), context, ignore=[Group])
    with pytest.raises(AssertionError, match="auth_group"):
        assert_dependencies_declared(shown, Post.objects.all(), context)


def test_the_assertion_fails_with_nothing_to_render(db):
    with pytest.raises(AssertionError, match="to render"):
        assert_dependencies_declared(serializer_of(Post, ["title"]), Post.objects.all())


@pytest.mark.postgresql
def test_forced_row_level_security_on_the_way_is_reported(db):
    sql("ALTER TABLE press_blog ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY")
    [warning] = check_triggers([connection.alias])
    assert (warning.id, warning.obj) == ("fieldspace.W220", Post)
