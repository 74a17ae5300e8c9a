"""A cursor notices that a collection's records would now be others, or look otherwise."""

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from rest_framework import authentication, permissions, serializers, versioning

from django_fieldspace.testing import SyncReplica
from tests.support.callers import Caller, refusal
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Note, Tag

pytestmark = pytest.mark.django_db(transaction=True)  # So that repeated requests take their fast path.


@pytest.fixture
def deploy(mount_all):
    def deploy(fields=("text",), **attributes):
        mount_all(notes=viewset_for(Note, fields, **attributes), tags=viewset_for(Tag))

    return deploy


@pytest.fixture
def replica(ann, deploy):
    Note.objects.create(owner=ann.user, text="a", stars=1)
    Note.objects.create(owner=ann.user, text="b", stars=2)
    Tag.objects.create(code="a")
    deploy()
    return SyncReplica(ann, "/api/sync", ["notes", "tags"])


def resets(replica):
    """Settle, and return a function that names the collections which the same cursor then has reset."""
    for _ in range(3):
        replica.poll()

    def ask(**more):
        query = {"collections": "notes,tags", "cursor": replica.cursor}
        data = replica.client.get("/api/sync", query, headers=more).json()["data"]
        return [name for name, part in data.items() if part["reset"]]

    assert ask() == []
    return ask


def with_field(**fields):
    return type("Changed", (serializer_for(Note, ["text"]),), fields)


class PerRequest(serializer_for(Note, ["text", "stars"])):
    def get_fields(self):
        fields = super().get_fields()
        return fields if self.context["request"].user.is_staff else {"text": fields["text"]}


@pytest.mark.parametrize(
    "change",
    [
        {"fields": ["text", "stars"]},
        {"fields": ["slug"]},
        {"serializer_class": with_field(text=serializers.CharField(source="slug"))},
        {"serializer_class": with_field(text=serializers.ListField(child=serializers.CharField()))},
    ],
)
def test_changed_fields_reset_that_collection_alone(replica, deploy, change):
    ask = resets(replica)
    deploy(**change)
    assert ask() == ["notes"]
    replica.assert_exact()


def test_deploy_that_leaves_the_fields_resets_nothing(replica, deploy):
    deploy(["text", "stars"])
    ask = resets(replica)
    deploy(["stars", "text"], search_fields=["text"])
    assert ask() == []


def test_old_and_new_servers_side_by_side_leave_the_copy_right(ann, replica, deploy):
    for fields in (["text"], ["text", "stars"], ["text"], ["text", "stars"]):
        deploy(fields)
        Note.objects.create(owner=ann.user)
        replica.poll()
    assert all("stars" in record for record in replica.records["notes"].values())
    replica.assert_exact()


def test_fields_that_depend_on_the_caller_are_noticed(replica, deploy):
    deploy(serializer_class=PerRequest)
    ask = resets(replica)
    User.objects.update(is_staff=True)
    assert ask() == ["notes"]


def test_another_language_resets(replica, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.locale.LocaleMiddleware"]
    assert resets(replica)(accept_language="de") == ["notes", "tags"]


def test_another_api_version_resets(replica, deploy):
    class ByHeader(versioning.BaseVersioning):
        def determine_version(self, request, *args, **kwargs):
            return request.headers.get("Version")

    deploy(versioning_class=ByHeader)
    assert resets(replica)(version="2") == ["notes"]


def test_changed_context_replaces_the_rows(replica, deploy):
    active = {"stars": 1}
    deploy(
        get_queryset=lambda view: Note.objects.filter(**active),
        get_sync_context=lambda view: [active, view.request.user, {"b", "a"}, Tag.objects.values_list("pk")],
    )
    ask = resets(replica)
    active["stars"] = 2
    assert ask() == ["notes"]
    replica.poll()
    assert [record["text"] for record in replica.records["notes"].values()] == ["b"]


def test_context_that_has_no_stable_form_is_named(ann, replica, deploy):
    deploy(get_sync_context=lambda view: object())
    with pytest.raises(ImproperlyConfigured, match=r"NoteViewSet.get_sync_context\(\) must return"):
        ann.get("/api/sync?collections=notes")


def test_user_whom_only_the_viewset_knows_is_told_to_send_edits_singly(ann, deploy):
    class Always(authentication.BaseAuthentication):
        def authenticate(self, request):
            return ann.user, None

    deploy(get_authenticators=lambda view: [Always()])
    described = [caller.get("/api/sync/collections?collections=notes").json() for caller in (ann, Caller())]
    assert [body["meta"]["batch_limit"] for body in described] == [100, 1]


def test_refusal_of_a_collection_names_the_caller_who_is_logged_in(ann, deploy):
    deploy(permission_classes=[permissions.IsAdminUser])
    caller = ann.get("/api/sync?collections=tags")["Fieldspace-Caller"]
    refused = ann.get("/api/sync?collections=notes,tags")
    assert (refused.status_code, refused["Fieldspace-Caller"]) == (403, caller)
    assert "Fieldspace-Caller" not in Caller().get("/api/sync?collections=notes")
    refusal(ann.get("/api/sync?collections=notes", headers={"Fieldspace-Caller": "another"}), 409)
