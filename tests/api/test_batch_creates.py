"""A batch's run of creates has the same answers with fast paths as without, and each create sees those before it."""

import json
import re
import uuid

import pytest
from django.contrib.auth.models import Group, User
from django.db import connection, transaction
from django.db.models.signals import post_save, pre_save
from django.test.utils import CaptureQueriesContext
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from rest_framework import authentication, permissions, serializers, throttling

from django_fieldspace.signals import records_committed
from tests.keys.api import serializer_for, viewset_for
from tests.keys.models import Board, Card, Label
from tests.support.callers import Caller
from tests.support.signals import connected
from tests.support.stamping import sql
from tests.testapp.models import Doc, Folder, Memo, Note, Tag, Task

IDS = [str(uuid.UUID(int=number)) for number in range(1, 13)]
TAKEN, DELETED, BOBS = IDS[:3]
NOTE_FIELDS = ["text", "slug", "stars", "extra", "created", "folder"]
MOUNTS = {"/api/batch": "/{}", "/v1/batch": "/buckets/default/collections/{}/records"}


@pytest.fixture
def world(ann, bob, mount_all):
    mount_all(
        notes=viewset_for(serializer_for(Note, NOTE_FIELDS)),
        docs=viewset_for(serializer_for(Doc, ["title", "slug"])),
        memos=viewset_for(serializer_for(Memo, ["title"])),
        tags=viewset_for(serializer_for(Tag)),
        boards=viewset_for(serializer_for(Board, ["name"])),
        cards=viewset_for(serializer_for(Card, ["board", "title"])),
        labels=viewset_for(serializer_for(Label)),
    )
    Folder.objects.create(pk=900_001)
    for model, key in ((Note, "id"), (Doc, "id"), (Board, "code")):
        text = "name" if model is Board else "slug"
        model.objects.create(owner=ann.user, **{key: TAKEN, text: "taken"})
        model.objects.create(owner=ann.user, **{key: DELETED, text: "deleted"}).delete()
        model.objects.create(owner=bob.user, **{key: BOBS, text: "bobs"})


def post(path, **data):
    return {"method": "POST", "path": path, "body": {"data": data}}


def put(path, record_id, **data):
    return {"method": "PUT", "path": f"{path}/{record_id}", "headers": {"If-None-Match": "*"}, "body": {"data": data}}


def send(caller, requests, url="/api/batch", headers=None, **options):
    return caller.send("POST", url, body={"requests": requests, **options}, **(headers or {}))


def statuses(response):
    assert response.status_code == 200, response.content
    return [answer["status"] for answer in response.json()["responses"]]


def comparable(*documents):
    """Stamps become their ranks. Times, and what the server assigns, become names."""
    text = json.dumps(documents, sort_keys=True)
    text = re.sub(r'"(responseTime|date|created|Last-Modified)": ("[^"]*"|\d+)', r'"\1": 0', text)
    for rank, stamp in enumerate(sorted(set(re.findall(r"\b\d{13}\b", text)))):
        text = text.replace(stamp, f"stamp {rank}")
    assigned = re.findall(r"\b[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f-]{21}", text)
    for rank, key in enumerate(dict.fromkeys(assigned)):
        text = text.replace(key, f"id {rank}")
    return text


def outcome(settings, caller, name, requests, *, is_fast, **options):
    """The batch's response and the feed after it, with the writes undone."""
    settings.FIELDSPACE = {"FAST_PATHS": is_fast}
    with transaction.atomic():
        if name == "memos":  # A sequence is not rolled back.
            first = Memo.objects.create().pk
        response = send(caller, requests, **options)
        text = comparable(response.status_code, response.json(), caller.data(f"/api/{name}?_since=0"))
        transaction.set_rollback(True)
    if name == "memos":
        text = re.sub(r'("id": "|/memos/|/records/)(\d+)', lambda match: f"{match[1]}{int(match[2]) - first}", text)
    return text


USUAL = {
    "notes": lambda n: {"text": f"né {n} \"'{{,}}\\", "slug": f"s{n}", "extra": {"n": [n, None]}, "folder": 900_001},
    "docs": lambda n: {"title": "NULL", "slug": f"s{n}"},
    "boards": lambda n: {"name": f"b{n}"},
    "tags": lambda n: {"label": f"t{n}"},
    "labels": lambda n: {"name": f"l{n}"},
    "cards": lambda n: {"board": TAKEN, "title": f"c{n}"},
    "memos": lambda n: {"title": f"m{n}"},
}


def new_id(name, number):
    return {"tags": f"t{number}", "labels": f"l{number}", "cards": str(number + 1)}.get(name, IDS[3 + number])


def run_of(name, way, path, count=6):
    if way == "put":
        return [put(path, new_id(name, n), **USUAL[name](n)) for n in range(count)]
    if way == "post with id":
        return [post(path, id=new_id(name, n), **USUAL[name](n)) for n in range(count)]
    return [post(path, **USUAL[name](n)) for n in range(count)]


RUNS = [(name, way) for name in USUAL if name != "memos" for way in ("put", "post with id")]
RUNS += [(name, "post") for name in ("notes", "docs", "boards", "memos")]


@pytest.mark.parametrize("url", MOUNTS)
@pytest.mark.parametrize(("name", "way"), RUNS)
def test_run_has_the_same_answers_without_fast_paths(world, ann, settings, name, way, url):
    requests = run_of(name, way, MOUNTS[url].format(name))
    slow = outcome(settings, ann, name, requests, is_fast=False, url=url)
    assert slow.count('"status": 201') == 6
    assert outcome(settings, ann, name, requests, is_fast=True, url=url) == slow


ODDITIES = st.sampled_from(
    [
        *({"id": key} for key in (TAKEN, DELETED, BOBS, IDS[3], IDS[5], "stream", "a/b", None, 1.5)),
        *({"slug": slug} for slug in ("taken", "deleted", "s1", "s3", "not a slug", "x" * 60)),
        *({"board": key} for key in (BOBS, DELETED, IDS[11], None)),
        *({"last_modified": stamp} for stamp in (1_500_000_000_000, "soon", None)),
        *({"folder": key} for key in (1, None, "x", [900_001])),
        {"name": "taken"},
        {"name": "b1"},
        {"stars": 2_000_000},
        {"created": "2020-01-01T00:00:00Z"},
        {"title": "\0"},
        {"owner": 1},
        {"deleted": True},
    ]
)
BODIES = st.sampled_from([None, [], {}, {"data": 1}, {"permissions": {"read": ["system.Everyone"]}}, {"other": 1}])


@hypothesis_settings(max_examples=80)
@given(
    run=st.sampled_from([run for run in RUNS if run[0] != "memos"]),
    oddities=st.dictionaries(st.integers(0, 5), ODDITIES, max_size=2),
    bodies=st.dictionaries(st.integers(0, 17), BODIES, max_size=1),
    atomic=st.booleans(),
)
def test_odd_requests_in_a_run_get_the_same_answers(world, ann, settings, run, oddities, bodies, atomic):
    name, way = run
    requests = run_of(name, way, f"/{name}")
    for index, request in enumerate(requests):
        request["body"]["data"] |= oddities.get(index, {})
        if way == "put" and oddities.get(index, {}).get("id") in IDS:
            request["path"] = f"/{name}/{request['body']['data'].pop('id')}"
        request["body"] = bodies.get(index, request["body"])
    slow = outcome(settings, ann, name, requests, is_fast=False, atomic=atomic)
    assert outcome(settings, ann, name, requests, is_fast=True, atomic=atomic) == slow


def test_repeat_of_a_run_writes_nothing_and_gives_the_first_answer(world, ann):
    requests = run_of("boards", "put", "/boards")
    first, again = (send(ann, requests, headers={"Idempotency_Key": "k"}, atomic=True) for _ in range(2))
    assert (again.json(), again["Idempotent-Replayed"]) == (first.json(), "true")

    Board.objects.filter(code=new_id("boards", 4)).update(owner=User.objects.get(username="bob"))
    later = send(ann, requests, headers={"Idempotency_Key": "k"}, atomic=True).json()["responses"]
    assert [answer["body"]["data"].get("deleted", False) for answer in later] == [n == 4 for n in range(6)]


def test_text_too_long_for_its_column_is_not_cut(ann, mount_all, settings):
    mount_all(folders=viewset_for(serializer_for(Folder, ["name"], name=serializers.CharField())))
    requests = [post("/folders", name="x" * length) for length in (1, 1, 1, 60, 1)]
    fast = statuses(send(ann, requests))
    assert "x" * 50 not in Folder.objects.values_list("name", flat=True)
    settings.FIELDSPACE = {"FAST_PATHS": False}
    assert statuses(send(ann, requests)) == fast


def is_full():
    return Folder.objects.count() >= 3


def refuse_when_full(value=None):
    if is_full():
        raise serializers.ValidationError("There are three already.")
    return value


class Quota(permissions.BasePermission):
    def has_permission(self, request, view):
        return not is_full()


class QuotaThrottle(throttling.BaseThrottle):
    def allow_request(self, request, view):
        return not is_full()


class QuotaBackend:
    def filter_queryset(self, request, queryset, view):
        return refuse_when_full(queryset)


def folders(declared=None, meta=None, **options):
    return viewset_for(serializer_for(Folder, ["name"], meta=meta, **(declared or {})), **options)


QUOTAS = {
    "permission": folders(permission_classes=[Quota]),
    "composed permission": folders(permission_classes=[permissions.IsAuthenticated & Quota]),
    "throttle": folders(throttle_classes=[QuotaThrottle]),
    "filter backend": folders(filter_backends=[QuotaBackend]),
    "get_queryset": folders(get_queryset=lambda self: refuse_when_full(Folder.objects.all())),
    "perform_create": folders(perform_create=lambda self, serializer: refuse_when_full(serializer).save()),
    "validate": folders({"validate": lambda self, values: refuse_when_full(values)}),
    "validate_name": folders({"validate_name": lambda self, name: refuse_when_full(name)}),
    "create": folders({"create": lambda self, values: Folder.objects.create(**refuse_when_full(values))}),
    "field validator": folders({"name": serializers.CharField(validators=[refuse_when_full])}),
    "serializer validator": folders(meta={"validators": [refuse_when_full]}),
}


@pytest.mark.parametrize("viewset", QUOTAS.values(), ids=QUOTAS)
def test_project_code_sees_each_earlier_create(ann, mount_all, viewset):
    mount_all(folders=viewset)
    found = statuses(send(ann, [post("/folders", name="x")] * 6))
    assert ([status == 201 for status in found], Folder.objects.count()) == ([True] * 3 + [False] * 3, 3)


@pytest.mark.parametrize("where", ["serializer", "model"])
def test_default_that_counts_rows_sees_each_earlier_create(ann, mount_all, monkeypatch, where):
    def next_name():
        return str(Folder.objects.count())

    if where == "model":
        field = Folder._meta.get_field("name")
        monkeypatch.setattr(field, "default", next_name)
        monkeypatch.setitem(vars(field), "_get_default", next_name)
    declared = {"name": serializers.CharField(default=next_name)} if where == "serializer" else None
    mount_all(folders=folders(declared))
    send(ann, [post("/folders")] * 6)
    assert sorted(Folder.objects.values_list("name", flat=True)) == list("012345")


@pytest.mark.parametrize(("signal", "counts"), [(pre_save, range(6)), (post_save, range(1, 7))])
def test_receiver_runs_once_for_each_row_and_before_the_next_is_stored(ann, mount_all, signal, counts):
    seen = []

    def receiver(**kwargs):
        seen.append(Folder.objects.count())

    mount_all(folders=folders())
    with connected(signal, receiver, Folder):
        assert statuses(send(ann, [post("/folders")] * 6)) == [201] * 6
    assert seen == list(counts)


def test_each_committed_create_is_announced_with_its_own_request(ann, mount_all, django_capture_on_commit_callbacks):
    seen = []

    def receiver(request, **kwargs):
        seen.append(request.data["name"])

    mount_all(folders=folders())
    with connected(records_committed, receiver, Folder), django_capture_on_commit_callbacks(execute=True):
        send(ann, [post("/folders", name=name) for name in "abcdef"])
    assert seen == list("abcdef")


def test_own_save_runs_for_each_row(ann, mount_all, monkeypatch):
    def save(self, **kwargs):
        self.name = self.name.upper()
        super(Folder, self).save(**kwargs)

    monkeypatch.setattr(Folder, "save", save, raising=False)
    mount_all(folders=folders())
    send(ann, [post("/folders", name="a")] * 6)
    assert list(Folder.objects.values_list("name", flat=True)) == ["A"] * 6


def test_authenticator_that_goes_by_the_path_is_asked_about_each_request(world, mount_all):
    class ByPath(authentication.BaseAuthentication):
        def authenticate(self, request):
            name = {IDS[6]: "bob", IDS[7]: None}.get(request.path.rpartition("/")[2], "ann")
            return name and (User.objects.get(username=name), None)

    mount_all(docs=viewset_for(serializer_for(Doc, ["slug"]), authentication_classes=[ByPath]))
    for keys, last in (([*IDS[3:6], IDS[6]], 201), ([*IDS[8:11], IDS[7]], 403)):
        assert statuses(send(Caller(), [put("/docs", key, slug=key) for key in keys])) == [201, 201, 201, last]
    assert Doc.objects.get(pk=IDS[6]).owner.username == "bob"


def test_related_viewset_with_code_sees_each_earlier_create(world, ann, mount_all):
    def while_there_is_room(self):
        return Board.objects.filter(name="taken" if Card.objects.count() < 3 else "none")

    mount_all(
        boards=viewset_for(serializer_for(Board, ["name"]), get_queryset=while_there_is_room),
        cards=viewset_for(serializer_for(Card, ["board", "title"])),
    )
    assert statuses(send(ann, run_of("cards", "put", "/cards"))) == [201] * 3 + [400] * 3


def tasks(get_scopes, **options):
    return viewset_for(serializer_for(Task, ["team", "title"]), get_scopes=get_scopes, **options)


def groups_of(view):
    return view.request.user.groups.values_list("name", flat=True)


def test_longer_run_asks_for_scopes_and_related_rows_no_more_often(world, ann, mount_all, settings):
    settings.FIELDSPACE = {"FAST_PATHS": True}
    ann.join("red")
    mount_all(
        tasks=tasks(groups_of, perform_create=lambda self, serializer: serializer.save(title="hooked")),
        boards=viewset_for(serializer_for(Board, ["name"])),
        cards=viewset_for(serializer_for(Card, ["board", "title"])),
    )

    def reads(count):
        requests = [post("/tasks", team="red") for _ in range(count)]
        requests += [post("/cards", id=str(count * 100 + n), board=TAKEN) for n in range(count)]
        with CaptureQueriesContext(connection) as queries:
            assert statuses(send(ann, requests)) == [201] * len(requests)
        return [sum(text in query["sql"] for query in queries) for text in ('"auth_group"', '"keys_board"."name"')]

    assert reads(12) == reads(3)


@pytest.mark.parametrize("change", ["join", "leave", "join by SQL"])
def test_change_of_scopes_by_a_hook_reaches_the_next_create(ann, mount_all, change):
    ann.join("red")
    blue = Group.objects.create(name="blue")

    def perform_create(self, serializer):
        if serializer.save().title != "last":
            return
        if change == "leave":
            ann.user.groups.clear()
        elif change == "join":
            ann.user.groups.add(blue)
        else:
            sql(f"insert into auth_user_groups (user_id, group_id) values ({ann.user.pk}, {blue.pk})")

    mount_all(tasks=tasks(groups_of, perform_create=perform_create))
    teams = [("red", ""), ("red", "last"), ("red", ""), ("blue", "")]
    found = statuses(send(ann, [post("/tasks", team=team, title=title) for team, title in teams]))
    assert found == [201, 201, *([403, 403] if change == "leave" else [201, 201])]


def test_scopes_that_come_from_the_body_or_leave_something_for_a_hook_are_asked_each_time(ann, mount_all):
    ann.join("red", "blue")

    def leaving_them(self):
        self.teams = list(groups_of(self))
        return self.teams

    mount_all(
        by_body=tasks(lambda self: groups_of(self).filter(name=self.request.data["team"])),
        leaving=tasks(leaving_them, perform_create=lambda self, serializer: serializer.save(title=len(self.teams))),
    )
    requests = [post(path, team=team) for path in ("/by_body", "/leaving") for team in ("red", "blue", "red")]
    assert statuses(send(ann, requests)) == [201] * 6


def test_related_row_that_a_hook_changes_is_read_again(ann, mount_all):
    folder = Folder.objects.create(name="")

    def perform_create(self, serializer):
        parent = serializer.validated_data["folder"]
        serializer.save(text=parent.name)
        parent.name += "x"
        if Note.objects.count() == 3:
            parent.save()

    mount_all(notes=viewset_for(serializer_for(Note, ["text", "folder"]), perform_create=perform_create))
    answers = send(ann, [post("/notes", folder=folder.pk)] * 4).json()["responses"]
    assert [answer["body"]["data"]["text"] for answer in answers] == ["", "", "", "x"]
