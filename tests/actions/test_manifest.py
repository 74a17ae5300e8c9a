"""The manifest is valid, true to the endpoints that it names, and cacheable."""

import jsonschema
import pytest
from django.http import HttpResponse
from django.urls import path
from rest_framework import serializers

from django_fieldspace import state
from django_fieldspace.checks.settings import check_settings
from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from tests.actions.api import Jot, action, call, jot
from tests.keys import api as keyed
from tests.keys.models import Board
from tests.support.callers import Caller, refusal
from tests.testapp.api import NoteViewSet, serializer_for, viewset_for
from tests.testapp.models import Note, Tag

URL = "/.well-known/fieldspace.json"
OAUTH = {
    "authorization_url": "https://id.example/auth",
    "token_url": "https://id.example/token",
    "scopes": {},
}


@pytest.fixture
def read(db, manifest_schema):
    def read():
        manifest = Caller().get(URL).json()
        jsonschema.validate(manifest, manifest_schema)
        by_id = {capability["id"]: capability for capability in manifest["capabilities"]}
        assert len(by_id) == len(manifest["capabilities"])
        assert all(capability["name"] for capability in by_id.values())
        return {**manifest, "capabilities": by_id}

    return read


def test_manifest_describes_the_records_and_sections(read, ann, settings):
    settings.FIELDSPACE = {"STATE_SECTIONS": {"now-Playing": {"schema": {"type": "object", "title": "Now"}}}}
    state.update("items", {})
    manifest = read()
    by_endpoint = {capability["endpoint"]: capability for capability in manifest["capabilities"].values()}
    assert {ann.get(endpoint).status_code for endpoint in by_endpoint if "remote" not in endpoint} == {200}
    assert by_endpoint["/api/state/now-Playing"]["schema"]["title"] == "Now"
    assert (by_endpoint["/api/current-notes"]["name"], "actions" in manifest["endpoints"]) == ("Current notes", False)
    items = by_endpoint["/api/items"]
    assert (items["metadata"]["searchable"], "secret" in items["schema"]["items"]["properties"]) == (True, False)
    for data in ({}, {"year": 1, "price": "1.5", "extra": [1], "seenAt": "2020-01-01T00:00:00Z"}):
        ann.create("/api/items", **data)
    jsonschema.validate(ann.data("/api/items"), items["schema"])
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate([{"id": "1", "last_modified": 1, "year": "x"}], items["schema"])


def test_records_with_sync_keys_meet_their_schema(read, serve, ann):
    serve(keyed.VIEWSETS)
    Board.objects.create(owner=ann.user).cards.create(number=5)
    for name in ("boards", "cards"):
        [record] = ann.data(f"/api/{name}")
        jsonschema.validate([record], read()["capabilities"][name]["schema"])


def test_action_is_declared_with_its_effects_permissions_and_schemas(read, serve, ann):
    wipe = action(side_effects="destructive", agent_permission="forbidden", requires_idempotency_key=True, name="Erase")
    serve(jot=Jot, wipe_all=wipe)
    manifest = read()
    declared = manifest["capabilities"]["jot"]
    schemas = declared.pop("schema")
    assert declared == {
        "id": "jot",
        "type": "action",
        "name": "Jot",
        "description": "Write a note.\n\nIt also becomes the latest.",
        "endpoint": "/api/actions/jot",
        "side_effects": "local",
        "permissions": {"user": "allowed", "agent": "allowed"},
    }
    assert schemas["input"] == {
        "type": "object",
        "properties": {
            "text": {"type": "string", "maxLength": 20, "description": "What to note."},
            "stars": {"type": "integer", "minimum": 0, "default": 3},
        },
        "required": ["text"],
    }
    jsonschema.validate(call(ann, "jot", {"text": "x"}).json(), schemas["output"])
    wiping = manifest["capabilities"]["wipe_all"]
    assert (wiping["name"], wiping["permissions"]["agent"], wiping["requires_idempotency_key"]) == (
        "Erase",
        "forbidden",
        True,
    )
    assert ("description" in wiping, manifest["endpoints"]["actions"]) == (False, "/api/actions")


def test_call_and_reply_with_each_kind_of_field_meet_their_schemas(read, serve, ann):
    class Point(serializers.Serializer):
        x = serializers.FloatField(min_value=0.5)

    class Everything(serializers.Serializer):
        points = Point(many=True)
        origin = Point(allow_null=True)
        words = serializers.ListField(child=serializers.CharField(allow_null=True), max_length=2)
        anything = serializers.JSONField()
        loose = serializers.ListField()
        scores = serializers.DictField(child=serializers.IntegerField())
        mode = serializers.ChoiceField(["on", "off"], allow_null=True)
        price = serializers.DecimalField(5, 2, min_value=0)
        day = serializers.DateField()
        tags = serializers.PrimaryKeyRelatedField(queryset=Tag.objects.all(), many=True)

    serve(echo=action(lambda self, data: data, serializer_class=Everything, result_serializer_class=Everything))
    body = {"points": [{"x": 1}], "origin": None, "words": ["a", None], "anything": 1, "loose": [1, "a"]}
    body |= {"scores": {"a": 1}, "mode": None, "price": "1.50", "day": "2020-01-01"}
    body["tags"] = [Tag.objects.create(code="a").pk]
    schemas = read()["capabilities"]["echo"]["schema"]
    jsonschema.validate(body, schemas["input"])
    jsonschema.validate(call(ann, "echo", body).json(), schemas["output"])
    for wrong in ({"points": [{"x": 0}]}, {"words": ["a"] * 3}, {"mode": "up"}):
        assert not jsonschema.Draft7Validator(schemas["input"]).is_valid(body | wrong)
        assert call(ann, "echo", body | wrong).status_code == 400


def test_serializer_that_needs_a_user_does_not_break_the_manifest(read, serve):
    class Mine(serializer_for(Note, ["text"])):
        def get_fields(self):
            own = Note.objects.filter(owner=self.context["request"].user)
            return {"note": serializers.PrimaryKeyRelatedField(queryset=own)}

    serve({"notes": viewset_for(Note, serializer_class=Mine)}, star=action(serializer_class=Mine))
    capabilities = read()["capabilities"]
    assert capabilities["star"]["schema"]["input"] == {"type": "object"}
    assert list(capabilities["notes"]["schema"]["items"]["properties"]) == ["id", "last_modified"]


def test_action_keeps_its_id_when_a_collection_has_the_same(read, serve):
    serve(prefix="v2/", notes=jot())
    capabilities = read()["capabilities"]
    assert (capabilities["notes"]["endpoint"], capabilities["notes_"]["endpoint"]) == ("/v2/actions/notes", "/v2/notes")


def test_manifest_leads_to_sync(read, serve, ann):
    serve()
    manifest = read()
    assert manifest["endpoints"] == {
        "base_url": "http://testserver",
        "state": "/api/state",
        "sync": "/api/sync",
        "sync_collections": "/api/sync/collections",
        "sync_stream": "/api/sync/stream",
        "sync_ws": "/api/sync/ws",
        "batch": "/api/batch",
        "ticket": "/api/ticket",
    }
    note = ann.create("/api/notes")
    name = manifest["capabilities"]["notes"]["collection"]
    assert ann.data(f"{manifest['endpoints']['sync']}?collections={name}")[name]["changes"] == [note]


def test_endpoint_that_the_project_has_taken_is_left_out(read, use_urls):
    router = FieldSpaceRouter()
    router.register("batch", NoteViewSet)
    use_urls({"api/": router.urls, "": [manifest_path(router), path("api/sync", lambda request: HttpResponse())]})
    assert {"sync", "batch", "ticket"} & set(read()["endpoints"]) == {"ticket"}


def test_both_addresses_give_the_same_with_an_etag_and_a_max_age(db, settings):
    anyone = Caller()
    first, bare = anyone.get(URL), anyone.get("/.well-known/fieldspace")
    assert (bare.content, bare["ETag"], first["Cache-Control"]) == (first.content, first["ETag"], "max-age=3600")
    for etag in (first["ETag"], f"W/{first['ETag']}"):
        again = anyone.get(URL, headers={"If-None-Match": etag})
        assert (again.status_code, again.content) == (304, b"")
        assert (again["ETag"], again["Cache-Control"]) == (first["ETag"], "max-age=3600")
    settings.FIELDSPACE = {"PROVIDER_NAME": "Renamed", "MANIFEST_MAX_AGE_SECONDS": 0}
    changed = anyone.get(URL, headers={"If-None-Match": first["ETag"]})
    assert (changed.json()["channel"]["name"], changed["Cache-Control"]) == ("Renamed", "max-age=0")
    refusal(anyone.get(URL, headers={"If-Match": first["ETag"]}), 412)


def test_everyone_gets_the_same_manifest(ann):
    state.update("diary", {}, user=ann.user)
    assert ann.get(URL).content == Caller().get(URL).content


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"required": True, "methods": ["bearer"]}),
        ({"STATE_PUBLIC": True}, {"required": False, "methods": ["bearer", "none"]}),
        (
            {"STATE_PUBLIC": True, "MANIFEST_AUTHENTICATION": {"required": True}},
            {"required": True, "methods": ["bearer"]},
        ),
        ({"MANIFEST_AUTHENTICATION": {"methods": ["api_key"]}}, {"required": True, "methods": ["api_key"]}),
        (
            {"MANIFEST_AUTHENTICATION": {"oauth2": OAUTH}},
            {"required": True, "methods": ["oauth2", "bearer"], "oauth2": OAUTH},
        ),
    ],
)
def test_authentication_comes_from_the_views_under_the_setting(read, serve, settings, options, expected):
    settings.FIELDSPACE = options
    serve()
    assert (read()["authentication"], check_settings()) == (expected, [])


@pytest.mark.parametrize("given", [{"methods": ["basic"]}, {"require": True}, {"oauth2": {"token_url": "/token"}}])
def test_authentication_that_the_protocol_cannot_say_is_an_error(settings, given):
    settings.FIELDSPACE = {"MANIFEST_AUTHENTICATION": given}
    assert [message.id for message in check_settings()] == ["fieldspace.E002"]
