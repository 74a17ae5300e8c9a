"""Models whose rows are their own scopes."""

import pytest
from django.db import connection, models
from django.test.utils import isolate_apps
from rest_framework import serializers

from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.models import LastModifiedMixin
from django_fieldspace.testing import Replica
from django_fieldspace.tracking.installation import install
from django_fieldspace.viewsets import ResourceViewSet
from tests.support.callers import refusal


@pytest.fixture
def house(transactional_db):
    """Its table lasts for one test, so that the others need not flush it."""
    with isolate_apps("tests.rules"):

        class House(LastModifiedMixin):
            street = models.CharField(max_length=9, default="")
            number = models.IntegerField(default=0)
            keeper = models.IntegerField(null=True)

            sync_scope = "id"

            class Meta:
                app_label = "rules"
                unique_together = [("street", "number", "keeper")]

        with connection.schema_editor() as editor:
            editor.create_model(House)
        tracker = tracker_for("default")
        layout = layout_of(House, connection)
        with tracker.writing():
            install(tracker, layout, create=True, missed_writes=False)
        yield House
        tracker.drop(layout.prefix)
        with connection.schema_editor() as editor:
            editor.delete_model(House)


def houses(model, *, joins):
    class Serializer(serializers.ModelSerializer):
        Meta = type("Meta", (), {"model": model, "fields": ["street", "number", "keeper"]})

    class Houses(ResourceViewSet):
        queryset = model.objects.all()
        serializer_class = Serializer

        def get_scopes(self):
            return model.objects.filter(keeper=self.request.user.pk).values_list("pk", flat=True)

        def perform_create(self, serializer):
            serializer.save(keeper=self.request.user.pk if joins else None)

    return Houses


def test_create_whose_hook_makes_the_caller_a_member_succeeds(house, ann, mount):
    url = mount(houses(house, joins=True))
    replica = Replica(ann, url)
    for number in range(3):  # With no scope, with one, and with several.
        ann.create(url, number=number, keeper=None)
        replica.assert_exact()
        assert len(replica.records) == number + 1


def test_create_that_leaves_the_caller_outside_is_undone(house, ann, mount):
    error = refusal(ann.send("POST", mount(houses(house, joins=False)), {"keeper": None}), 403)
    assert "not created" in error["message"]
    assert not house.objects.exists()


def test_conflict_names_all_the_fields_that_are_unique_together(house, ann, mount):
    url = mount(houses(house, joins=True))
    ann.create(url, keeper=None)
    error = refusal(ann.send("POST", url, {"keeper": None}), 409)
    assert error["message"] == "Another record has this street, number and keeper."
    assert (error["details"]["field"], error["details"]["fields"]) == ("keeper", ["street", "number", "keeper"])
