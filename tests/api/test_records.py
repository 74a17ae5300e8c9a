"""Creating, reading, replacing, patching and deleting one record."""

import re
import time
import uuid

import pytest
from rest_framework import permissions, serializers

from django_fieldspace.testing import Replica
from tests.support.callers import ids, refusal
from tests.testapp.api import NoteViewSet, viewset_for
from tests.testapp.models import Folder, FolderProxy, Item, Lease, Note, Sheet, Tag, Task, Visit

NOTES = "/api/notes"


@pytest.fixture
def note(ann):
    Tag.objects.create(code="red")
    return ann.create(NOTES, text="hello", slug="hi", stars=5, extra={"a": 1}, tags=["red"])


def at(record):
    return f"{NOTES}/{record['id']}"


def test_post_creates_in_the_callers_scope(ann):
    response = ann.send("POST", NOTES, {"text": "hello"})
    data, meta = response.json()["data"], response.json()["meta"]
    assert response.status_code == 201
    assert response["Content-Type"] == "application/json; charset=utf-8"
    assert (response["ETag"], response["Location"]) == (f'"{data["last_modified"]}"', f"http://testserver{at(data)}")
    assert (Note.objects.get().owner, str(Note.objects.get().pk)) == (ann.user, data["id"])
    assert "deleted" not in data
    assert (meta["resourceType"], meta["user"], type(meta["responseTime"])) == ("Note", str(ann.user.pk), int)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", meta["date"])
    assert ann.data(at(data)) == ann.data(at(data) + "/") == ann.data(f"{NOTES}/{data['id'].upper()}") == data


def test_all_fields_shows_none_of_the_mixins_columns_and_needs_no_owner(ann, bob):
    record = ann.create("/api/whole-notes")
    assert record["owner"] == ann.user.pk
    assert not {"deleted", "sync_position", "sync_deletion"} & set(record)
    assert ann.send("PUT", f"/api/whole-notes/{record['id']}", {"text": "kept mine"}).status_code == 200
    refusal(ann.send("POST", "/api/whole-notes", {"owner": bob.user.pk}), 403)
    refusal(ann.send("PATCH", f"/api/whole-notes/{record['id']}", {"owner": bob.user.pk}), 403)
    ann.create("/api/whole-notes", slug="a")
    assert refusal(ann.send("POST", "/api/whole-notes", {"slug": "a"}), 409)["details"]["field"] == "slug"


def test_post_with_an_existing_id_returns_the_stored_record(ann, note):
    response = ann.send("POST", NOTES, {"id": note["id"], "text": "ignored"})
    assert (response.status_code, response.json()["data"]) == (200, note)
    error = refusal(ann.send("POST", NOTES, {"id": note["id"]}, If_None_Match="*"), 412)
    assert error["details"]["existing"] == note
    assert ann.create(NOTES, id=(key := str(uuid.uuid4())))["id"] == key


def test_put_creates_then_replaces_with_defaults(ann, note):
    assert ann.send("PUT", f"{NOTES}/{uuid.uuid4()}", {"text": "new"}).status_code == 201
    response = ann.send("PUT", at(note), {"text": "replaced"})
    record = response.json()["data"]
    defaults = {"text": "replaced", "slug": "", "stars": 3, "extra": {}, "tags": []}
    assert (response.status_code, record) == (200, note | defaults | {"last_modified": record["last_modified"]})
    assert record["last_modified"] > note["last_modified"]


def test_put_keeps_what_a_client_cannot_send_back(ann):
    item = ann.create("/api/items", secret="kept", year=1990)
    assert ann.send("PUT", f"/api/items/{item['id']}", {"name": "x"}).json()["data"]["year"] is None
    assert Item.objects.get().secret == "kept"


def test_put_without_data_keeps_the_record(ann, note):
    assert ann.send("PUT", at(note), body={}).json()["data"] == note


@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_whole_response_can_be_sent_back(ann, note, method):
    response = ann.send(method, at(note), body=ann.get(at(note)).json())
    assert response.json()["data"] | {"last_modified": 0} == note | {"last_modified": 0}


@pytest.mark.parametrize("hard", [False, True])
def test_put_over_a_tombstone_inherits_nothing(ann, note, hard):
    gone = ann.send("DELETE", at(note)).json()["data"]
    if hard:
        Note.all_objects.all().hard_delete()
    sent = {"last_modified": note["last_modified"], "created": note["created"]}
    response = ann.send("PUT", at(note), sent, If_None_Match="*")
    record = response.json()["data"]
    assert response.status_code == 201
    assert (record["text"], record["stars"], record["tags"]) == ("", 3, [])
    assert record["last_modified"] > gone["last_modified"]
    assert record["created"] > note["created"]
    assert ann.data(f"{NOTES}?_since=0") == [record]


def test_put_over_a_tombstone_destroys_no_child_and_revives_none(ann):
    folder = Folder.objects.create()
    Visit.objects.create(folder=folder)
    Sheet.objects.create(folder=folder)
    folder.delete()
    assert ann.send("PUT", f"/api/folders/{folder.pk}", {}).status_code == 201
    assert (Visit.objects.count(), Sheet.objects.count(), Sheet.all_objects.count()) == (1, 0, 1)


def test_failed_put_over_a_tombstone_leaves_it_restorable(ann, note):
    ann.send("DELETE", at(note))
    refusal(ann.send("PUT", at(note), {"stars": "many"}), 400)
    Note.all_objects.restore()
    assert ann.data(at(note))["tags"] == ["red"]


def test_patch_changes_only_what_it_names(ann, note):
    record = ann.send("PATCH", at(note), {"extra": {"b": None}}).json()["data"]
    assert record == note | {"extra": {"b": None}, "last_modified": record["last_modified"]}


@pytest.mark.parametrize("data", [{}, {"text": "hello", "tags": ["red"], "folder": None}, {"stars": "5"}])
def test_patch_that_changes_nothing_keeps_its_stamp(ann, note, data):
    etag = ann.get(NOTES)["ETag"]
    assert ann.send("PATCH", at(note), data).json()["data"] == note
    assert ann.get(NOTES)["ETag"] == etag


@pytest.mark.parametrize("data", [{"extra": {"a": True}}, {"tags": []}])
def test_patch_that_changes_little_is_a_change(ann, note, data):
    record = ann.send("PATCH", at(note), data).json()["data"]
    assert record["last_modified"] > note["last_modified"]
    assert repr(record | data) == repr(record)


def test_response_behavior(ann, note):
    light = ann.send("PATCH", at(note), {"text": "new", "stars": 5}, Response_Behavior="light")
    assert light.json()["data"] == {"text": "new"}
    assert light["ETag"] == ann.get(at(note))["ETag"]
    diff = ann.send("PATCH", at(note), {"text": "  trimmed ", "stars": 1}, Response_Behavior="Diff")
    assert diff.json()["data"] == {"text": "trimmed"}
    assert "Response-Behavior" in refusal(ann.send("PATCH", at(note), {}, Response_Behavior="tiny"), 400)["message"]


def test_delete_returns_the_tombstone_that_pollers_get(ann, note):
    response = ann.send("DELETE", at(note), body={})
    gone = response.json()["data"]
    assert (response.status_code, set(gone), gone["deleted"]) == (200, {"id", "last_modified", "deleted"}, True)
    assert ann.data(f"{NOTES}?_since={note['last_modified']}") == [gone]
    assert ann.data(NOTES) == []
    for method in ("GET", "PATCH", "DELETE"):
        assert refusal(ann.send(method, at(note), {}), 404)["code"] == "not_found"


def test_delete_of_a_protected_record_is_a_conflict(ann):
    lease = Lease.objects.create(folder=Folder.objects.create())
    assert "leases" in refusal(ann.send("DELETE", f"/api/folders/{lease.folder_id}"), 409)["message"]


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH"])
def test_duplicate_is_a_conflict_with_the_record_and_field(ann, note, method):
    url = NOTES if method == "POST" else at(ann.create(NOTES))
    error = refusal(ann.send(method, url, {"slug": "hi"}), 409)
    assert (error["code"], error["details"]) == ("conflict", {"field": "slug", "existing": note})
    ann.send("DELETE", at(note))
    assert ann.send(method, url, {"slug": "hi"}).status_code == (201 if method == "POST" else 200)


def test_conflict_with_a_strangers_record_does_not_show_it(ann):
    ann.join("a")
    Task.objects.create(team="b", number=1)
    assert refusal(ann.send("POST", "/api/tasks", {"number": 1}), 409)["details"] == {"field": "number"}


@pytest.mark.parametrize(
    ("data", "field", "message"),
    [
        ({"stars": "many"}, "stars", "valid integer"),
        ({"txet": "x"}, "txet", "Did you mean 'text'"),
        ({"owner": 1}, "owner", "no such field"),
        ({"deleted": True}, "deleted", "Use DELETE"),
        ({"created": "2000-01-01T00:00:00Z"}, "created", "read-only"),
        ({"tags": ["nope"]}, "tags", "does not exist"),
        ({"last_modified": "soon"}, "last_modified", "milliseconds"),
        ({"last_modified": True}, "last_modified", "milliseconds"),
        ({"last_modified": 10**14}, "last_modified", "MAX_FORCED_AHEAD_SECONDS"),
        ({"id": "not-a-uuid"}, "id", "UUID"),
        ({"id": ["x"]}, "id", "string"),
    ],
)
@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH"])
def test_invalid_data_is_named_and_nothing_is_written(ann, note, method, data, field, message):
    error = refusal(ann.send(method, NOTES if method == "POST" else at(note), {"text": "changed", **data}), 400)
    assert (error["code"], list(error["details"]["fields"])) == ("bad_request", [field])
    assert field in error["message"]
    assert message in error["message"]
    assert ann.data(NOTES) == [note]


def test_read_only_field_can_be_sent_back_in_another_spelling(ann, note):
    assert ann.send("PATCH", at(note), {"created": note["created"].replace("Z", "+00:00")}).status_code == 200


def test_check_constraint_is_a_bad_request(ann):
    assert "note_stars" in refusal(ann.send("POST", NOTES, {"stars": 2_000_000}), 400)["message"]


def test_id_cannot_change(ann, note):
    assert "differs" in refusal(ann.send("PUT", at(note), {"id": str(uuid.uuid4())}), 400)["message"]
    ann.create("/api/tags", id="blue")
    refusal(ann.send("PATCH", "/api/tags/blue", {"code": "green"}), 400)
    assert ann.send("PUT", "/api/tags/blue", {"label": "Blue"}).json()["data"]["code"] == "blue"


@pytest.mark.parametrize("key", ["stream", "ws", "a/b", "..", "", "x" * 21])
@pytest.mark.parametrize("name", ["id", "code"])
def test_unusable_ids_are_refused(ann, name, key):
    refusal(ann.send("POST", "/api/tags", {name: key}), 400)
    assert not Tag.all_objects.exists()


def test_auto_incremented_id_cannot_be_chosen_nor_probed(ann):
    ann.join("a")
    foreign = Task.objects.create(team="b")
    errors = [refusal(ann.send("PUT", f"/api/tasks/{key}", {}), 400) for key in (foreign.pk, 999_999)]
    assert errors[0] == errors[1] == refusal(ann.send("POST", "/api/tasks", {"id": 999_999}), 400)
    own = ann.create("/api/tasks")
    ann.send("DELETE", f"/api/tasks/{own['id']}")
    assert ann.send("PUT", f"/api/tasks/{own['id']}", {}).status_code == 201


@pytest.mark.parametrize("deleted", [False, True])
def test_strangers_id_is_neither_overwritten_nor_shown(ann, bob, note, deleted):
    if deleted:
        ann.send("DELETE", at(note))
    before = list(Note.all_objects.values())
    for method, status, headers in [
        ("GET", 404, {}),
        ("PATCH", 404, {}),
        ("DELETE", 404, {}),
        ("PUT", 403, {}),
        ("PUT", 403, {"If_None_Match": "*"}),
        ("PUT", 412, {"If_Match": "*"}),
    ]:
        assert set(refusal(bob.send(method, at(note), {}, **headers), status)["details"]) <= {"id"}
    assert refusal(bob.send("POST", NOTES, {"id": note["id"]}), 403)["details"] == {}
    assert bob.data(f"{NOTES}?_since=0") == []
    assert list(Note.all_objects.values()) == before


def test_write_cannot_place_a_row_outside_the_callers_scopes(ann, root):
    refusal(ann.send("POST", "/api/tasks", {}), 403)
    ann.join("a")
    task = ann.create("/api/tasks")
    assert task["team"] == "a"
    ann.join("a", "b")
    assert ann.send("PATCH", f"/api/tasks/{task['id']}", {"team": "b"}).status_code == 200
    assert ann.send("PUT", f"/api/tasks/{task['id']}", {}).json()["data"]["team"] == "b"
    for team in ("c", None):
        assert refusal(ann.send("PATCH", f"/api/tasks/{task['id']}", {"team": team}), 403)["details"]["field"] == "team"
    assert "team" in refusal(ann.send("POST", "/api/tasks", {}), 400)["message"]
    assert root.create("/api/tasks", team="c")["team"] == "c"


def test_hook_cannot_place_a_row_outside_them_either(ann, bob, mount):
    url = mount(viewset_for(Note, ["text"], perform_create=lambda self, serializer: serializer.save(owner=bob.user)))
    refusal(ann.send("POST", url, {}), 403)
    assert not Note.all_objects.exists()
    assert bob.create(url)["text"] == ""


def test_record_that_leaves_the_queryset_is_answered_then_dropped(ann, note):
    replica = Replica(ann, "/api/current-notes")
    replica.poll()
    url = f"/api/current-notes/{note['id']}"
    assert ann.send("PATCH", url, {"archived": True}).json()["data"]["archived"] is True
    assert [record["deleted"] for record in replica.poll()] == [True]
    refusal(ann.get(url), 404)
    refusal(ann.send("PUT", url, {}), 403)


def test_hooks_run_for_the_right_writes(ann, mount):
    calls = []

    class Hooked(NoteViewSet):
        def perform_create(self, serializer):
            calls.append(self.action)
            serializer.save(owner=self.request.user, stars=1)

        def perform_update(self, serializer):
            calls.append(self.action)
            serializer.save(stars=2)

        def perform_destroy(self, instance):
            calls.append(self.action)
            instance.hard_delete()

    url = f"{mount(Hooked)}/{uuid.uuid4()}"
    assert ann.send("PUT", url, {}).json()["data"]["stars"] == 1
    assert ann.send("PATCH", url, {"text": "x"}).json()["data"]["stars"] == 2
    assert ann.send("DELETE", url).json()["data"]["id"] == url[-36:]
    assert (calls, Note.all_objects.count()) == (["create", "partial_update", "destroy"], 0)


def test_put_that_creates_needs_the_permission_to_create(ann, note, mount):
    class NoCreating(permissions.BasePermission):
        def has_permission(self, request, view):
            return request.method != "POST"

    url = mount(viewset_for(Note, ["text"], permission_classes=[NoCreating]))
    refusal(ann.send("PUT", f"{url}/{uuid.uuid4()}", {}), 403)
    assert ann.send("PUT", f"{url}/{note['id']}", {}).status_code == 200


def test_existing_record_is_shown_only_to_a_caller_who_may_read_it(ann, note, mount):
    class WriteOnly(permissions.BasePermission):
        def has_object_permission(self, request, view, obj):
            return request.method != "GET"

    url = mount(viewset_for(Note, ["slug"], permission_classes=[WriteOnly]))
    refusal(ann.get(f"{url}/{note['id']}"), 403)
    refusal(ann.send("POST", url, {"id": note["id"]}), 403)
    assert refusal(ann.send("PATCH", f"{url}/{note['id']}", {}, If_Match='"1"'), 412)["details"] == {}
    assert refusal(ann.send("POST", url, {"slug": "hi"}), 409)["details"] == {"field": "slug"}


def test_serializer_default_applies_on_put_and_extra_output_can_be_sent_back(ann, mount):
    class Serializer(serializers.ModelSerializer):
        rank = serializers.IntegerField(source="stars", default=9)

        class Meta:
            model, fields = Note, ["rank"]

        def to_representation(self, instance):
            return {**super().to_representation(instance), "kind": "note"}

    collection = mount(viewset_for(Note, serializer_class=Serializer))
    record = ann.create(collection, rank=1)
    url = f"{collection}/{record['id']}"
    assert ann.send("PUT", url, record).status_code == 200
    assert ann.send("PUT", url, {}).json()["data"]["rank"] == 9
    refusal(ann.send("PUT", url, {"kind": "other"}), 400)


def test_read_only_viewset(ann, note):
    assert ann.data("/api/read-only-notes") == [note]
    for method, url in [("POST", ""), ("DELETE", ""), ("PUT", f"/{note['id']}"), ("DELETE", f"/{note['id']}")]:
        response = ann.send(method, f"/api/read-only-notes{url}", {})
        assert refusal(response, 405)["code"] == "method_not_allowed"
        assert response["Allow"] == "GET, HEAD, OPTIONS"


class TestForcedStamps:
    @pytest.fixture
    def future(self):
        return int(time.time() * 1000) + 3_600_000

    def test_backdated_create_reaches_pollers_and_moves_the_collection_forward(self, ann, note):
        record = ann.create(NOTES, last_modified=1000)
        response = ann.get(f"{NOTES}?_since={note['last_modified']}")
        assert (record["last_modified"], response.json()["data"]) == (1000, [record])
        assert int(response["ETag"].strip('"')) > note["last_modified"]
        assert ann.get(at(record))["ETag"] == '"1000"'
        assert ids(ann.data(NOTES)) == [note["id"], record["id"]]

    @pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
    def test_future_stamp_becomes_the_collections(self, ann, note, method, future):
        if method == "DELETE":
            response = ann.send(method, f"{at(note)}?last_modified={future}")
        else:
            response = ann.send(method, NOTES if method == "POST" else at(note), {"last_modified": future})
        assert response.json()["data"]["last_modified"] == future
        poll = ann.get(f"{NOTES}?_since={note['last_modified']}")
        assert (poll["ETag"], poll.json()["data"]) == (f'"{future}"', [response.json()["data"]])
        assert ann.create(NOTES)["last_modified"] == future + 1

    @pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
    @pytest.mark.parametrize(("given", "kept"), [(2000, True), (1000, False), (999, False)])
    def test_stamp_counts_only_if_newer_than_the_records(self, ann, method, given, kept):
        record, replica = ann.create(NOTES, last_modified=1000), Replica(ann, NOTES)
        replica.poll()
        data = None if method == "DELETE" else {"text": "x", "last_modified": given}
        written = ann.send(method, f"{at(record)}?last_modified={given}", data).json()["data"]
        assert written["last_modified"] == 2000 if kept else written["last_modified"] > 10**12
        assert replica.poll() == [written]

    def test_hard_delete_can_be_forced(self, ann, future):
        ann.join("a")
        task = ann.create("/api/tasks")
        ann.send("DELETE", f"/api/tasks/{task['id']}?last_modified={future}")
        assert ann.data("/api/tasks?_since=0") == [{"id": task["id"], "last_modified": future, "deleted": True}]


def test_auto_incremented_id_cannot_be_chosen_through_a_proxy(ann, mount):
    url = mount(viewset_for(FolderProxy))
    refusal(ann.send("PUT", f"{url}/999", {}), 400)
    assert ann.create(url) == ann.data(url)[0]


def test_put_keeps_an_omitted_field_whose_default_is_only_for_creating(ann, mount):
    stars = serializers.IntegerField(default=serializers.CreateOnlyDefault(7))
    serializer = type("Once", (viewset_for(Note, ["text", "stars"]).serializer_class,), {"stars": stars})
    url = mount(viewset_for(Note, serializer_class=serializer))
    record = ann.create(url, stars=2)
    assert ann.send("PUT", f"{url}/{record['id']}", {"text": "x"}).json()["data"]["stars"] == 2
