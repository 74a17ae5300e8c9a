"""A write that fails leaves no file of its own, and takes none that was there."""

import pytest
from django.core.files.base import ContentFile
from django.db import connection, transaction
from rest_framework import exceptions
from rest_framework.decorators import action

from tests.files.models import Paper
from tests.support.callers import refusal
from tests.support.uploads import PAPERS, Papers, accepted, upload

pytestmark = pytest.mark.django_db(transaction=True)

ONE = f"{PAPERS}/one"
WRITES = [("POST", PAPERS), ("PUT", ONE), ("PUT", f"{PAPERS}/two"), ("PATCH", ONE)]
BEFORE = {"scans/a.txt": b"old"}
NEW = ("a.txt", b"new")


@pytest.fixture(autouse=True)
def paper(serve, ann):
    ann.raise_request_exception = False
    return accepted(upload(ann, "PUT", ONE, scan=("a.txt", b"old")), 201)


def hooks(perform):
    return {"perform_create": perform, "perform_update": perform}


def raises_after_saving(self, serializer):
    serializer.save().picture.save("thumbnail.png", ContentFile(b"small"))
    raise exceptions.PermissionDenied


def crashes_after_saving(self, serializer):
    serializer.save()
    raise RuntimeError


def breaks_a_deferred_key(self, serializer):
    Paper.objects.filter(pk=serializer.save().pk).update(folder_id=999)


def refuses_in_own_transaction(name):
    @transaction.atomic
    def handler(self, request, *args, **kwargs):
        getattr(Papers, name)(self, request, *args, **kwargs)
        raise exceptions.PermissionDenied

    return handler


def test_a_failed_write_leaves_the_storage_as_it_was(serve, media, ann, paper):
    Paper.objects.create(pk="rival", code=1)
    failures = [
        ({}, {"title": "x" * 21}, 400),
        ({}, {"code": 1}, 409),
        (hooks(raises_after_saving), {}, 403),
        (hooks(crashes_after_saving), {}, 500),
        (hooks(breaks_a_deferred_key), {}, 409),
        ({name: refuses_in_own_transaction(name) for name in ("create", "update")}, {}, 403),
    ]
    for attributes, data, status in failures:
        serve(**attributes)
        for method, url in WRITES:
            refusal(upload(ann, method, url, data=data, scan=NEW), status)
            assert media() == BEFORE, (attributes, method, url)
    serve()
    for method, url in WRITES:
        refusal(upload(ann, method, url, {"If_Match": '"1"'}, scan=NEW), 412)
    accepted(upload(ann, "POST", PAPERS, data={"id": "one"}, scan=NEW))
    assert (media(), ann.data(PAPERS)) == (BEFORE, [paper])


@pytest.mark.parametrize("is_refused", [True, False])
def test_the_file_goes_with_the_transaction_of_atomic_requests(serve, media, ann, monkeypatch, is_refused):
    @action(detail=True, methods=["patch"])
    def attach(self, request, pk):
        request.data["data"] = {"scan": ContentFile(b"new", "b.txt")}
        response = self.partial_update(request, pk=pk)
        assert "scans/b.txt" in media()
        if is_refused:
            raise exceptions.PermissionDenied
        return response

    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    serve(attach=attach)
    assert ann.send("PATCH", f"{ONE}/attach", {}).status_code == (403 if is_refused else 200)
    assert set(media()) == {"scans/a.txt", Paper.objects.get().scan.name}
    assert ("scans/b.txt" in media()) is not is_refused


def test_a_failure_after_the_commit_keeps_the_file(serve, media, ann):
    def perform(self, serializer):
        transaction.on_commit(lambda: 1 / 0)
        serializer.save()

    serve(**hooks(perform))
    refusal(upload(ann, "PATCH", ONE, scan=NEW), 500)
    assert media()[Paper.objects.get().scan.name] == b"new"


def test_a_storage_that_overwrites_loses_no_name(serve, media, ann, settings):
    storage = {"BACKEND": "django.core.files.storage.FileSystemStorage", "OPTIONS": {"allow_overwrite": True}}
    settings.STORAGES = {**settings.STORAGES, "default": storage}
    Paper.objects.update(scan="")
    serve(**hooks(crashes_after_saving))
    refusal(upload(ann, "PATCH", ONE, scan=NEW), 500)
    assert list(media()) == ["scans/a.txt"]
