"""What a path adds to a model, and how a bad one is reported."""

import pytest
from django.db import models
from django.test.utils import isolate_apps

from django_fieldspace import compat
from django_fieldspace.checks.models import check_model
from django_fieldspace.declarations import scope_field
from django_fieldspace.models import SyncModel


@pytest.fixture(autouse=True)
def isolated():
    with isolate_apps("tests.paths"):
        yield


def model(name, base=models.Model, meta=None, /, **body):
    return type(name, (base,), {"__module__": "tests.paths.models", "Meta": type("Meta", (), meta or {}), **body})


def key(to):
    return models.ForeignKey(to, models.CASCADE, related_name="+")


def leaf(path):
    child = model("Leaf", SyncModel, twig=key("Twig"), heir=key("Heir"), view=key("View"), sync_scope=path)
    root = model("Root", name=models.CharField(max_length=9), code=models.UUIDField(), day=models.DateField())
    twig = model("Twig", root=key(root), lost=key("Nowhere"), peers=models.ManyToManyField(root))
    model("Heir", twig)
    model("View", models.Model, {"managed": False}, root=key(root))
    return child


@pytest.mark.parametrize(
    ("path", "complaint"),
    [
        ("twig__rot__name", "'rot' is not a column of Twig"),
        ("twig__peers__name", "'peers' is not a column of Twig"),
        ("twig__root__", "'' is not a column of Root"),
        ("twig__root__name__more", "'name' is not a foreign key of Root"),
        ("twig__root__day", "'day' is of a type that cannot be a scope"),
        ("twig__lost__name", "'lost' points at paths.Nowhere"),
        ("heir__root__name", "'root' is in the table of Twig"),
        ("view__root__name", "'root' is a key of the unmanaged View"),
    ],
)
def test_a_bad_path_is_an_error_that_names_the_step(path, complaint):
    [error] = check_model(leaf(path))
    assert error.id == "fieldspace.E104"
    assert complaint in error.msg


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("twig__root", models.ForeignKey),
        ("twig__root__id", models.BigIntegerField),
        ("twig__root__code", models.UUIDField),
        ("heir__twig_ptr__root__name", models.TextField),
    ],
)
def test_a_path_adds_an_indexed_column_that_suits_its_end(path, kind):
    child = leaf(path)
    assert list(check_model(child)) == []
    assert type(scope_field(child)) is kind
    assert [scope_field(child).name, "sync_position"] in [index.fields for index in child._meta.indexes]


def test_a_proxy_sees_a_field_that_its_model_gains():
    real = model("Real")
    proxy = model("Proxy", real, {"proxy": True})
    models.IntegerField().contribute_to_class(real, "late")
    compat.forget_fields(real)
    assert [field.name for field in proxy._meta.fields] == ["id", "late"]
