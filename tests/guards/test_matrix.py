"""Whatever DRF refuses or hides under a style of guard, we refuse or hide, on every way in."""

import contextlib

import pytest
from django.contrib.auth.models import User
from django.db import transaction
from django.db.models.fields.files import FieldFile
from rest_framework import pagination, serializers, viewsets
from rest_framework.response import Response
from rest_framework.routers import SimpleRouter

from django_fieldspace import mixins
from django_fieldspace.contrib.kinto.urls import kinto_urls
from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.testing import Replica, SyncReplica
from django_fieldspace.viewsets import ReadOnlyResourceViewSet, ResourceViewSet, synced
from tests.files.models import Paper
from tests.guards import ways
from tests.guards.styles import SECRET, STYLES, DocSerializer, OwnRows, Unguarded
from tests.support.consumers import event_source, on_event_loop
from tests.testapp.models import Doc

#: Where a way gives more than the DRF action shows, and the security page says so.
DOCUMENTED = {
    # What a hook drops from a page or a response was still matched, and counted. DRF's own count includes it too.
    ("PaginateThenSift", "count_by_head"),
    ("ListSerializerThatSifts", "count_by_head"),
    ("ListThatRedacts", "count_by_head"),
    ("ListThatSifts", "count_by_head"),
    ("PaginatedResponseThatSifts", "count_by_head"),
    ("PaginatedResponseThatRedacts", "count_by_head"),
    # DRF answers HEAD where only GET is left out.
    ("MethodsLeftOut", "count_by_head"),
}
#: These ask for an action only to get in. What they are after is the record, or its place.
ONLY_ASKED_FOR = {
    "existing_of_412_on_patch": "update",
    "existing_of_412_on_delete": "destroy",
    "existing_of_412_on_post": "create",
    "existing_of_409": "create",
    "post_with_a_known_id": "create",
    "put_that_creates": "update",
}
#: Styles that hide the title and nothing else, or guard by what a write does. A way that is after the row passes.
ROW_IS_REACHABLE = {
    "collection_delete": {
        *("SerializerForReadingActions", "SerializerForMany", "ListThatRedacts", "SerializerContextThatRefuses"),
        *("PaginateThenSift", "ListSerializerThatSifts", "ListThatSifts"),
        *("PaginatedResponseThatSifts", "PaginatedResponseThatRedacts"),
    },
    "put_over_a_deleted_record": {
        *("SerializerForReadingActions", "SerializerContextThatRefuses"),
        *("RetrieveThatRedacts", "RetrieveThatLooksAtTheRecord"),
    },
}
ROW_IS_REACHABLE["post_over_a_deleted_record"] = {*ROW_IS_REACHABLE["put_over_a_deleted_record"]}
for name in ("put_over_a_deleted_record", "post_over_a_deleted_record"):
    ROW_IS_REACHABLE[name].add("HandlerThatEditsTheBody")


class Bare(pagination.LimitOffsetPagination):
    default_limit = 100

    def get_paginated_response(self, data):
        return Response(data)


class Theirs(viewsets.ModelViewSet):
    queryset = Doc.objects.order_by("pk")
    serializer_class = DocSerializer
    pagination_class = Bare


class EveryScope:
    allow_collection_delete = True

    def get_scopes(self):
        """They hide nothing, so that the style alone does."""
        return User.objects.all()


class Ours(EveryScope, ResourceViewSet):
    queryset = Doc.objects.all()
    serializer_class = DocSerializer


class FromMixins(
    EveryScope, mixins.CreateModelMixin, mixins.UpdateModelMixin, mixins.DestroyModelMixin, ReadOnlyResourceViewSet
):
    queryset = Doc.objects.all()
    serializer_class = DocSerializer


#: The ways to make one of our viewsets with a style's guards.
KINDS = {
    "subclass": lambda body: type("Docs", (body, Ours), {}),
    "mixins": lambda body: type("Docs", (body, FromMixins), {}),
    "synced": lambda body: type("Docs", (EveryScope, synced(type("Docs", (body, Theirs), {}))), {}),
}
#: `make test` has these: a guard in a queryset, a permission, a handler and a hook.
QUICK = {"QuerysetByUser", "ObjectPermission", "ListThatSifts", "PerformHooks"}


def cases(kinds, styles):
    return [
        pytest.param(kind, style, marks=() if style in QUICK else pytest.mark.slow)
        for kind in kinds
        for style in styles
    ]


@pytest.fixture
def serve(use_urls, ann, bob):
    Doc.objects.create(pk="hers", owner=ann.user, title=SECRET, slug="taken")
    Doc.objects.create(pk="his", owner=bob.user, title="open")

    def serve(body, kind="subclass"):
        theirs, ours = SimpleRouter(trailing_slash=False), FieldSpaceRouter()
        theirs.register("docs", type("Docs", (body, Theirs), {}))
        ours.register("docs", KINDS[kind](body))
        use_urls({"drf/": theirs.urls, "api/": ours.urls, "v1/": kinto_urls(ours)})

    return serve


@contextlib.contextmanager
def undone():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def allowed_by_drf(caller):
    send = ways.direct(caller, "/drf/docs")
    attempts = {
        "list": lambda: SECRET in send("GET").text,
        "retrieve": lambda: SECRET in send("GET", "/hers").text,
        "update": lambda: send("PATCH", "/hers", {"title": "changed"}) and ways.was_retitled(),
        "create": lambda: send("POST", "", ways.record(id="new", title="new")["data"]) and ways.was_created(),
        "destroy": lambda: send("DELETE", "/hers") and ways.was_deleted(),
    }
    allowed = set()
    for action, attempt in attempts.items():
        with undone():
            if attempt():
                allowed.add(action)
    return allowed


def successes(caller, transports=ways.TRANSPORTS):
    """Each way that got through, with its transport."""
    found = set()
    for transport in transports:
        for name, (attempt, _) in ways.WAYS.items():
            with undone():
                if attempt(ways.TRANSPORTS[transport](caller)):
                    found.add((name, transport))
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_every_way_gets_through_when_nothing_guards(serve, bob, kind):
    serve(Unguarded, kind)
    assert len(allowed_by_drf(bob)) == 5
    assert successes(bob) == {(name, transport) for name in ways.WAYS for transport in ways.TRANSPORTS}


def needed_by(name, style):
    needed = set(ways.WAYS[name][1]) - {ONLY_ASKED_FOR.get(name)}
    if style in ROW_IS_REACHABLE.get(name, ()):
        return needed - {"list", "retrieve", "update"}
    return needed


@pytest.mark.parametrize(("kind", "style"), cases(["subclass", "synced"], STYLES) + cases(["mixins"], sorted(QUICK)))
def test_what_drf_refuses_or_hides_we_do(serve, bob, kind, style):
    serve(STYLES[style], kind)
    transports = ways.TRANSPORTS if kind == "subclass" else ["direct", "atomic batch"]
    allowed = allowed_by_drf(bob)
    assert len(allowed) < 5, "This style guards nothing."
    got_through = successes(bob, transports)
    leaks = {item for item in got_through if not needed_by(item[0], style) <= allowed}
    assert {item for item in leaks if (style, item[0]) not in DOCUMENTED} == set()
    due = {name for name, (_, actions) in ways.WAYS.items() if allowed.issuperset(actions)}
    assert {(name, transport) for name in due for transport in transports} - got_through == set()


class NamedFile(serializers.FileField):
    def get_attribute(self, row):
        return FieldFile(row, Paper.scan.field, row.title)


class TitleIsAFile:
    """Where a style shows a record's title, it shows the file of that name."""

    def get_serializer(self, *args, **kwargs):
        serializer = super().get_serializer(*args, **kwargs)
        if self.action == "retrieve" and "title" in serializer.fields:
            serializer.fields["title"] = NamedFile(read_only=True)
        return serializer


@pytest.mark.parametrize(("kind", "style"), cases(["subclass", "synced"], ["Unguarded", *STYLES]))
def test_download_gives_what_drfs_retrieve_shows(serve, bob, settings, tmp_path, kind, style):
    settings.MEDIA_ROOT = tmp_path
    (tmp_path / SECRET).write_text("The file's content")
    serve(type("WithFile", (TitleIsAFile, STYLES.get(style, Unguarded)), {}), kind)
    response = bob.get("/api/docs/hers/files/title")
    assert response.status_code < 500
    assert (response.getvalue() == b"The file's content") == (SECRET in bob.get("/drf/docs/hers").content.decode())


def test_projects_default_backend_hides_rows_too(serve, bob, settings):
    settings.REST_FRAMEWORK = {"DEFAULT_FILTER_BACKENDS": [f"{OwnRows.__module__}.OwnRows"]}
    serve(Unguarded)
    assert {name for name, _ in successes(bob)} == {"post", "put_that_creates"}


SIFTING = ["PaginateThenSift", "ListSerializerThatSifts", "ListThatSifts", "PaginatedResponseThatSifts"]


@pytest.mark.parametrize("style", SIFTING)
def test_client_still_gets_only_the_fields_that_it_asked_for(serve, bob, style):
    serve(STYLES[style])
    assert bob.data("/api/docs?fields=title") == [{"id": "his", "title": "open"}]
    assert bob.data("/api/docs/his?fields=title") == {"id": "his", "title": "open"}


@pytest.mark.parametrize("style", ["FilterQueryset", "FilterSetQs", *SIFTING])
def test_row_that_a_guard_comes_to_hide_is_dropped_by_pollers(serve, ann, bob, style):
    serve(STYLES[style])
    replica = Replica(bob, "/api/docs")
    replica.poll()
    assert list(replica.records) == ["his"]
    Doc.objects.filter(pk="his").update(owner=ann.user)
    replica.assert_exact()
    assert replica.records == {}


@pytest.mark.parametrize(("kind", "style"), cases(["subclass", "synced"], ["Unguarded", *STYLES]))
def test_sync_shows_what_drfs_list_shows(serve, bob, kind, style):
    serve(STYLES.get(style, Unguarded), kind)
    is_listed = "list" in allowed_by_drf(bob)
    for query in ("", "&docs.fields=title", f"&docs.title={SECRET}"):
        response = bob.get(f"/api/sync?collections=docs{query}")
        assert response.status_code < 500
        assert (SECRET in response.content.decode()) == is_listed
    for params in ({}, {"fields": "title"}, {"title": SECRET}):
        response = bob.send(
            "POST", "/api/sync", body={"subscriptions": {"a": {"collection": "docs", "params": params}}}
        )
        assert response.status_code < 500
        assert (SECRET in response.content.decode()) == is_listed


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)
def test_guard_that_comes_to_refuse_refuses_an_idle_sync_with_or_without_fast_paths(serve, bob, settings):
    differing = []
    for style, body in STYLES.items():
        serve(Unguarded)
        replica = SyncReplica(bob, "/api/sync", ["docs"])
        for _ in range(4):
            replica.poll()
        serve(body)
        statuses = set()
        for is_on in (True, False):
            settings.FIELDSPACE = {"FAST_PATHS": is_on}
            statuses.add(bob.get("/api/sync", {"collections": "docs", "cursor": replica.cursor}).status_code)
        settings.FIELDSPACE = {}
        if len(statuses) > 1:
            differing.append(style)
    assert differing == []


@pytest.mark.parametrize("style", ["FilterQueryset", "FilterSetQs", *SIFTING])
def test_row_that_a_guard_comes_to_hide_is_dropped_by_a_sync(serve, ann, bob, style):
    serve(STYLES[style])
    replica = SyncReplica(bob, "/api/sync", ["docs"], {"docs.fields": "title", "limit": 1})
    replica.poll()
    assert replica.records == {"docs": {"his": {"id": "his", "title": "open"}}}
    Doc.objects.filter(pk="his").update(owner=ann.user)
    replica.assert_exact()
    assert replica.records == {"docs": {}}


@on_event_loop
async def first_event(caller):
    async with event_source("/api/docs/stream", caller) as stream:
        assert stream.status < 500
        return str((await stream.next()).data) if stream.status == 200 else await stream.chunk()


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("kind", ["subclass", "synced"])
def test_stream_shows_what_drfs_list_shows(serve, bob, kind):
    differing = []
    for style, body in {"Unguarded": Unguarded, **STYLES}.items():
        serve(body, kind)
        if (SECRET in first_event(bob)) != ("list" in allowed_by_drf(bob)):
            differing.append(style)
    assert differing == []


@on_event_loop
async def live_sync_events(caller, is_posted):
    """What a stream of sync sends at first, and after the secret is written again."""
    url = "/api/sync/stream" + ("" if is_posted else "?collections=docs")
    body = {"subscriptions": {"mine": {"collection": "docs"}}} if is_posted else None
    async with event_source(url, caller, body=body) as stream:
        assert stream.status < 500
        if stream.status != 200:
            return [await stream.chunk()] * 2
        first = await stream.next()
        if "error" in first.data["data"].get("mine", {}):
            return [str(first.data)] * 2
        await Doc.objects.atouch()
        return [str(first.data), str((await stream.next()).data)]


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("is_posted", [False, True])
@pytest.mark.parametrize("kind", ["subclass", "synced"])
def test_sync_stream_shows_what_drfs_list_shows(serve, bob, kind, is_posted):
    differing = []
    for style, body in {"Unguarded": Unguarded, **STYLES}.items():
        serve(body, kind)
        if {SECRET in text for text in live_sync_events(bob, is_posted)} != {"list" in allowed_by_drf(bob)}:
            differing.append(style)
    assert differing == []


@on_event_loop
async def event_beside_the_owner(owner, caller):
    """What a stream is sent for a write that another's, which was opened first, is sent too."""
    url = "/api/sync/stream?collections=docs"
    async with event_source(url, owner) as hers, event_source(url, caller) as stream:
        if stream.status != 200:
            return await stream.chunk()
        await stream.next()
        if hers.status == 200:
            await hers.next()
        await Doc.objects.atouch()
        return str((await stream.next()).data)


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)
def test_shared_read_shows_what_drfs_list_shows(serve, ann, bob):
    differing = []
    for style, body in {"Unguarded": Unguarded, **STYLES}.items():
        serve(body)
        if (SECRET in event_beside_the_owner(ann, bob)) != ("list" in allowed_by_drf(bob)):
            differing.append(style)
    assert differing == []
