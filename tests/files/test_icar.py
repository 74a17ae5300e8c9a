"""A push to a model keeps the files that it omits, and leaves none if it is refused."""

import pytest
from django.core.files.base import ContentFile
from rest_framework import serializers

from django_fieldspace.contrib.icar.backings import Location, ModelBacking
from tests.files.models import Paper
from tests.support.callers import refusal
from tests.support.icar import push, pushed, resource
from tests.testapp.api import serializer_for


class PaperSerializer(serializer_for(Paper, ["title", "scan", "picture"])):
    scan = serializers.FileField()


class PaperBacking(ModelBacking):
    queryset = Paper.objects.all()
    serializer_class = PaperSerializer
    resource_type = "paper"

    def get_location(self, scope):
        return Location("herd", str(scope))

    def get_scope(self, location):
        return int(location.id)


class InlineFile(serializers.FileField):
    def to_internal_value(self, data):
        return ContentFile(data.encode(), "inline.txt")


class InlineBacking(PaperBacking):
    class serializer_class(PaperSerializer):
        scan = InlineFile()


def take_pushes(settings, backing):
    datasets = {"inbox": {"PUSH": True, "MODELS": [f"{__name__}.{backing.__name__}"]}}
    settings.FIELDSPACE = {"ICAR": {"SOURCE": "test", "DATASETS": datasets}}
    settings.ROOT_URLCONF = "tests.contrib.icar.urls"


@pytest.mark.django_db(transaction=True)
def test_a_refused_push_leaves_no_file(settings, media, root):
    take_pushes(settings, InlineBacking)
    good = resource("one", root.user.pk, kind="paper", scan="text")
    bad = resource("two", root.user.pk, kind="paper", scan="text", title="x" * 21)
    refusal(push(root, good, bad), 400)
    assert media() == {}
    assert pushed(root, good) == {"stored": 1}
    refusal(push(root, {**good, "scan": "newer"}, bad), 400)
    assert media() == {"scans/inline.txt": b"text"}


@pytest.mark.parametrize("files", [{}, {"scan": "/media/a.txt", "picture": "/media/b.png"}])
def test_a_push_keeps_files_that_it_omits_or_echoes(settings, media, root, files):
    take_pushes(settings, PaperBacking)
    Paper.objects.create(pk="one", owner=root.user, scan="a.txt", picture="b.png")
    item = resource("one", root.user.pk, kind="paper", title="new", **files)
    assert pushed(root, item) == {"stored": 1}
    assert pushed(root, item) == {"unchanged": 1}
    assert Paper.objects.values_list("title", "scan", "picture").get() == ("new", "a.txt", "b.png")
    pushed(root, {**item, "picture": None})
    assert Paper.objects.values_list("scan", "picture").get() == ("a.txt", "")
