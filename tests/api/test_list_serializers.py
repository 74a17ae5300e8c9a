"""A serializer's ``list_serializer_class`` runs once for a page."""

import pytest
from django.db import connection
from django.db.models import prefetch_related_objects
from django.test.utils import CaptureQueriesContext
from rest_framework import serializers

from tests.testapp.api import viewset_for
from tests.testapp.models import Note, Tag


class Prefetching(serializers.ListSerializer):
    def to_representation(self, rows):
        prefetch_related_objects(rows, "tags")
        return super().to_representation(rows)


class NoteSerializer(serializers.ModelSerializer):
    labels = serializers.SerializerMethodField()

    class Meta:
        model = Note
        fields = ["text", "labels", "folder"]
        list_serializer_class = Prefetching

    def get_labels(self, note):
        return [tag.label for tag in note.tags.all()]


@pytest.mark.parametrize("url", ["/api/notes?", "/api/notes?_since=0", "/api/notes?fields=labels", "KINTO?_since=0"])
def test_its_prefetch_keeps_the_number_of_queries_flat(mount_all, ann, url):
    mount_all(notes=viewset_for(Note, serializer_class=NoteSerializer))
    url = url.replace("KINTO", "/v1/buckets/default/collections/notes/records")
    tag = Tag.objects.create(code="a", label="A")
    counts = []
    for more in (2, 10):
        for _ in range(more):
            Note.objects.create(owner=ann.user).tags.add(tag)
        with CaptureQueriesContext(connection) as queries:
            records = ann.data(url)
        counts.append(len(queries))
    assert [record["labels"] for record in records] == [["A"]] * 12
    assert counts[0] == counts[1]
