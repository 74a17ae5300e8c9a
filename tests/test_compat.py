"""Each private name that compat.py relies on still means what it did. Those of daphne are tested in tests/live."""

import io
import re
from pathlib import Path

import pytest
from django.core.handlers.asgi import ASGIRequest
from django.db import connection, migrations, models, router, transaction
from django.db.models import Prefetch, Q
from django.db.models.expressions import RawSQL
from django.db.models.functions import Now
from django.db.models.lookups import GreaterThan, In
from django.forms import modelformset_factory
from django.test import RequestFactory
from django.test.utils import isolate_apps
from drf_spectacular.drainage import get_override
from drf_spectacular.openapi import AutoSchema
from drf_spectacular.plumbing import ComponentRegistry
from drf_spectacular.utils import OpenApiParameter
from rest_framework import permissions, serializers
from rest_framework.parsers import JSONParser
from rest_framework.request import Request
from rest_framework.views import APIView

from django_fieldspace import compat
from tests.testapp.models import Folder, Plain, Remote


def test_everything_in_compat_is_named_by_a_test():
    tests = "".join(path.read_text() for path in Path(__file__).parent.rglob("test_*.py"))
    names = re.findall(r"^(?:def|class) ([A-Za-z]\w+)", Path(compat.__file__).read_text(), re.MULTILINE)
    assert [name for name in names if f"compat.{name}" not in tests] == []


def test_database_of_prefers_using_to_the_router():
    assert compat.database_of(Remote.objects.all()) == "other"
    assert compat.database_of(Remote.objects.using("default")) == "default"


def test_put_router_first_goes_before_the_projects_and_only_once(settings):
    class First:
        def db_for_read(self, model, **hints):
            return "first"

    settings.DATABASE_ROUTERS = list(settings.DATABASE_ROUTERS)  # So that they are put back.
    first = First()
    for _ in range(2):
        compat.put_router_first(first)
    assert (Remote.objects.all().db, router.routers.count(first)) == ("first", 1)


@isolate_apps("tests.testapp")
@pytest.mark.parametrize(("names", "is_valid"), [("ab", True), ("aa", False)])
def test_unique_in_formsets_refuses_two_rows_with_one_claim(db, names, is_valid):
    @compat.unique_in_formsets(lambda row, exclude: [(("name",), (row.name,))])
    class Claiming(models.Model):
        name = models.CharField(max_length=5)

        class Meta:
            app_label = "testapp"

        def __str__(self):
            return self.name

    posted = {f"form-{index}-name": name for index, name in enumerate(names)}
    posted |= {"form-TOTAL_FORMS": 2, "form-INITIAL_FORMS": 0}
    formset = modelformset_factory(Claiming, fields=["name"])(posted, queryset=Claiming.objects.none())
    assert formset.is_valid() is is_valid


def test_forget_results_makes_a_queryset_read_again(db):
    rows = Plain.objects.all()
    assert list(rows) == []
    row = Plain.objects.create()
    compat.forget_results(rows)
    assert list(rows) == [row]


def test_prefetches_of_lists_lookups():
    prefetch = Prefetch("parent")
    assert compat.prefetches_of(Folder.objects.prefetch_related("a", prefetch)) == ("a", prefetch)


def test_yields_instances_only_for_djangos_own_iteration():
    class Decorating(models.QuerySet):
        def _fetch_all(self):
            super()._fetch_all()

    assert compat.yields_instances(Folder.objects.all())
    assert not compat.yields_instances(Folder.objects.values("pk"))
    assert not compat.yields_instances(Decorating(Folder))


def test_conditions_can_be_told_apart_and_dropped(db):
    deleted = Folder.objects.create(name="a")
    deleted.delete()
    rows = Folder.objects.filter(name="a")
    live, named = compat.conditions_of(rows)
    assert compat.field_required_false(rows, live) is Folder._meta.get_field("deleted")
    assert compat.field_required_false(rows, named) is None
    assert (list(compat.with_conditions(rows, [named])), list(rows)) == ([deleted], [])


def test_condition_on_a_related_row_or_in_an_alternative_is_not_required_of_the_row():
    for rows in (
        Folder.all_objects.filter(parent__deleted=False),
        Folder.objects.all() | Folder.objects.filter(name=""),
    ):
        assert [compat.field_required_false(rows, item) for item in compat.conditions_of(rows)] == [None]


def test_expressions_in_conditions_reach_every_depth():
    rows = Plain.objects.filter(Q(name="a") | ~Q(name=Now()))
    assert Now in map(type, compat.expressions_in_conditions(rows))


def test_compiled_parts_select_the_querysets_rows(db):
    child = Folder.objects.create(parent=Folder.objects.create(name="top"))
    rows = Folder.objects.filter(parent__name="top")
    tables, where, values = compat.compile_source(rows)
    by_parts = Folder.objects.raw(f"SELECT testapp_folder.id FROM {' '.join(tables)} WHERE {where}", values)
    assert list(by_parts) == list(Folder.objects.raw(*compat.compile_select(rows))) == [child]
    assert (compat.compile_source(rows.none())[1], compat.compile_select(rows.none())[0]) == (None, "")
    assert compat.compile_source(Plain.objects.all())[1] == "TRUE"


def test_lookup_is_compiled_without_a_queryset():
    column = RawSQL("n", [], models.IntegerField())
    assert compat.compile_condition(GreaterThan(column, 1), connection)[0] == "(n) > %s"
    assert compat.compile_condition(In(column, []), connection) == ("FALSE", ())


def test_paths_in_conditions_lead_through_the_joins():
    rows = Folder.objects.filter(Q(parent__parent__name="top") | Q(name="own"))
    names = {tuple(field.name for field in path) for path in compat.paths_in_conditions(rows)}
    assert names == {("parent", "parent", "name"), ("name",), ("deleted",)}


def test_a_tests_own_transaction_is_told_from_the_projects(db):
    assert compat.only_tests_hold_a_transaction(connection)
    with transaction.atomic():
        assert not compat.only_tests_hold_a_transaction(connection)


def test_non_atomic_databases_are_read_from_the_view():
    assert compat.non_atomic_databases(transaction.non_atomic_requests("other")(lambda request: None)) == {"other"}


def test_operation_is_copied_as_a_subclass():
    class Sub(migrations.DeleteModel):
        pass

    original = migrations.DeleteModel("Thing")
    copied = compat.copy_as(original, Sub)
    assert (type(copied), copied.name, type(original)) == (Sub, "Thing", migrations.DeleteModel)


def test_django_request_is_the_wrapped_one():
    request = RequestFactory().get("/")
    assert compat.django_request(Request(request)) is request


def test_spooled_length_leaves_the_body_unread():
    request = ASGIRequest({"type": "http", "method": "POST", "path": "/"}, io.BytesIO(b"four"))
    assert (compat.spooled_length(request), request.read()) == (4, b"four")
    assert compat.spooled_length(RequestFactory().post("/")) is None


def test_derived_request_has_its_own_body_and_headers_and_the_outer_scheme_and_session():
    outer = RequestFactory().post("/", "outer", "text/plain", secure=True, headers={"Accept": "text/html"})
    outer.session = {}
    assert (outer.body, outer.accepts("application/json"), outer.headers["Accept"]) == (b"outer", False, "text/html")
    derived = compat.DerivedRequest(outer, b"own")
    derived.META = {"HTTP_ACCEPT": "application/json"}
    assert (derived.body, derived.scheme, derived.accepts("application/json")) == (b"own", "https", True)
    assert derived.session is outer.session


def test_model_permissions_can_be_turned_off_and_on_again(ann):
    class Off(compat.WithoutModelPermissions, APIView):
        queryset = Plain.objects.all()

    class On(compat.WithModelPermissions, Off):
        pass

    request = Request(RequestFactory().post("/"))
    request.user = ann.user
    assert [permissions.DjangoModelPermissions().has_permission(request, view()) for view in (Off, On)] == [True, False]


class Named(serializers.Serializer):
    name = serializers.CharField()


def test_readable_fields_are_those_that_drf_shows():
    class Choosy(Named):
        pass

    setattr(Choosy, compat.READABLE_FIELDS, [])
    assert (Named({"name": "a"}).data, Choosy({"name": "a"}).data) == ({"name": "a"}, {})


def test_declared_fields_are_those_of_the_class_body():
    assert list(compat.declared_fields(Named)) == ["name"]


@pytest.fixture
def inspector():
    class Extended(AutoSchema):
        def get_override_parameters(self):
            return [OpenApiParameter("added"), OpenApiParameter("dropped", exclude=True)]

    inspector = Extended()
    inspector.view, inspector.registry, inspector.method = APIView(request=None), ComponentRegistry(), "GET"
    return inspector


def test_serializer_is_mapped_in_place(inspector):
    assert compat.map_serializer(inspector, Named())["properties"] == {"name": {"type": "string"}}


def test_extended_parameters_hold_none_for_an_exclusion(inspector):
    found = compat.extended_parameters(inspector)
    assert (found["added", "query"]["name"], found["dropped", "query"]) == ("added", None)


def test_shared_scheme_names_are_allowed_for_subclasses_too():
    parent = type("Parent", (), {})
    compat.allow_shared_scheme_names(parent)
    assert get_override(type("Child", (parent,), {}), "suppress_collision_warning")


def test_another_servers_send_is_left_alone():
    output = compat.daphne_output(lambda message: None)
    compat.release_daphne_output(output, object())
    assert output is None


def test_has_read_body_turns_true_when_data_is_parsed():
    request = Request(RequestFactory().post("/", b"{}", "application/json"), parsers=[JSONParser()])
    assert (compat.has_read_body(request), request.data, compat.has_read_body(request)) == (False, {}, True)


def test_bare_copy_keeps_the_url_and_drops_what_code_has_added():
    request = RequestFactory().get("/a?b=c", secure=True, headers={"X-Team": "red"})
    request.tenant = "one"
    bare = compat.bare_copy(request)
    assert (bare.build_absolute_uri(), bare.headers["X-Team"]) == ("https://testserver/a?b=c", "red")
    assert not hasattr(bare, "tenant")
