"""What counts as the project's own code, and the names that a viewset leaves free for it."""

import functools

import pytest
from rest_framework import serializers
from rest_framework.decorators import action
from rest_framework.response import Response

from django_fieldspace.api import traits
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.viewsets import ResourceViewSet
from tests.support.callers import refusal
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Folder


class Masked(serializers.CharField):
    __module__ = serializers.CharField.__module__

    @functools.wraps(serializers.CharField.to_representation)
    def to_representation(self, value):
        return "***"


def test_borrowed_names_do_not_make_a_class_stock():
    assert (traits.is_stock(Masked), traits.is_stock(serializers.CharField)) == (False, True)
    assert traits.overrides(Masked, "to_representation")
    assert not traits.overrides(Masked, "get_attribute")
    assert not traits.overrides(ResourceViewSet, "create", "get_queryset", "dispatch")


def test_field_that_is_masked_under_wraps_cannot_be_filtered_by(ann, mount):
    serializer = type("Masking", (serializer_for(Folder, ["name"]),), {"name": Masked()})
    url = mount(viewset_for(Folder, serializer_class=serializer))
    Folder.objects.create(name="secret")
    assert ann.data(url)[0]["name"] == "***"
    refusal(ann.get(f"{url}?like_name=sec"), 400)


@pytest.mark.parametrize("name", ["feed", "model", "filters", "audience", "pages", "batch", "collection", "matching"])
def test_action_can_take_a_name_that_the_core_has_a_use_for(ann, mount, name):
    def handler(self, request):
        return Response(self.get_queryset().count())

    handler.__name__ = name
    viewset = type("Acting", (viewset_for(Folder),), {name: action(detail=False)(handler)})
    url = mount(viewset)
    record = ann.create(url, name="x")
    assert (ann.get(f"{url}/{name}").json(), ann.data(f"{url}?name=x")) == (1, [record])
    assert list(check_viewset(viewset)) == []
