"""Old clients go on writing fields that have been renamed or removed."""

import pytest
from rest_framework import permissions

from tests.files.models import Paper
from tests.support.callers import refusal
from tests.support.uploads import MULTIPART, form
from tests.testapp.api import viewset_for
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db

RETIRED = {"body": "text", "tagging": "extra", "weather": None}
NOTE = "0b0b5ac2-5d3f-4f3e-9d55-0c1a7b1f6a01"
OLD = {"body": "Typed", "weather": "rain"}
PATCH = [{"op": "replace", "path": f"/data/{name}", "value": value} for name, value in OLD.items()]
URL = f"/api/notes/{NOTE}"
WAYS = {
    "post": lambda ann: ann.send("POST", "/api/notes", OLD),
    "put": lambda ann: ann.send("PUT", URL, OLD),
    "put that creates": lambda ann: ann.send("PUT", URL[:-1] + "2", OLD),
    "patch": lambda ann: ann.send("PATCH", URL, OLD),
    "merge patch": lambda ann: ann.send("PATCH", URL, OLD, content_type="application/merge-patch+json"),
    "json patch": lambda ann: ann.send("PATCH", URL, body=PATCH, content_type="application/json-patch+json"),
    "form": lambda ann: ann.send("PATCH", URL, body=form(data=OLD), content_type=MULTIPART),
    "kinto": lambda ann: ann.send("PATCH", f"/v1/buckets/default/collections/notes/records/{NOTE}", OLD),
    "batch": lambda ann: ann.send(
        "POST",
        "/api/batch",
        body={"atomic": True, "requests": [{"method": "POST", "path": "/notes", "body": {"data": OLD}}] * 6},
    ),
}


@pytest.fixture
def deploy(ann, mount_all):
    Note.objects.create(pk=NOTE, owner=ann.user, extra={"a": 1})

    def deploy(**attributes):
        mount_all(notes=viewset_for(Note, ["text", "extra"], **{"retired_fields": RETIRED, **attributes}))

    deploy()
    return deploy


@pytest.mark.parametrize("way", WAYS)
def test_write_is_taken_under_the_new_name(ann, deploy, way):
    response = WAYS[way](ann)
    assert response.status_code in (200, 201), response.content
    assert Note.objects.filter(text="Typed").count() == (6 if way == "batch" else 1)


@pytest.mark.parametrize("way", WAYS)
def test_old_name_does_not_get_past_a_guard_of_the_new(ann, deploy, way):
    class KeepsText(permissions.BasePermission):
        def has_permission(self, request, view):
            return "text" not in request.data

    deploy(permission_classes=[KeepsText])
    assert WAYS[way](ann).status_code == (400 if way == "json patch" else 403)
    assert not Note.objects.filter(text="Typed").exists()


def test_json_patch_reaches_into_a_renamed_field(ann, deploy):
    patch = [{"op": "move", "from": "/data/tagging/a", "path": "/data/tagging/b"}]
    ann.send("PATCH", URL, body=patch, content_type="application/json-patch+json")
    assert Note.objects.get().extra == {"b": 1}


def test_both_names_must_agree(ann, deploy):
    error = refusal(ann.send("PATCH", URL, {"body": "One", "text": "Two"}), 400)
    assert list(error["details"]["fields"]) == ["body", "text"]
    assert ann.send("PATCH", URL, {"body": "One", "text": "One"}).json()["data"]["text"] == "One"


def test_keyed_write_from_before_the_deploy_is_still_a_repeat(ann, deploy):
    first = ann.send("POST", "/api/notes", {"text": "Once"}, Idempotency_Key="k")
    deploy(serializer_class=viewset_for(Note, ["slug"]).serializer_class, retired_fields={"text": "slug"})
    again = ann.send("POST", "/api/notes", {"text": "Once"}, Idempotency_Key="k")
    assert (again["Idempotent-Replayed"], again.json()) == ("true", first.json())


def test_file_is_taken_under_the_new_name(ann, mount_all, settings, tmp_path):
    settings.MEDIA_ROOT = tmp_path
    mount_all(papers=viewset_for(Paper, ["title", "scan"], retired_fields={"photo": "scan", "sketch": None}))
    body = form(data={"title": "a"}, photo=("a.txt", b"kept"), sketch=("b.txt", b"ignored"))
    assert ann.send("POST", "/api/papers", body=body, content_type=MULTIPART).status_code == 201
    assert [file.read_bytes() for file in tmp_path.rglob("*.txt")] == [b"kept"]


def test_clients_are_told_the_new_names(ann, deploy):
    assert ann.data("/api/sync/collections?collections=notes")["notes"]["retired"] == RETIRED
