"""A stream shows what REST would show its caller now, and nothing of anyone else's request."""

import asyncio
import contextvars
import time
import uuid

import pytest
from asgiref.sync import sync_to_async
from django.contrib.auth.models import User
from django.core.asgi import get_asgi_application
from django.db import transaction
from django.db.models import Prefetch
from django.db.models.query import ModelIterable
from django.utils import timezone
from rest_framework import serializers

from django_fieldspace import compat
from django_fieldspace.asgi import LiveMiddleware
from tests.support.consumers import PATIENCE, event_source, on_event_loop
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Folder, Item, Note, Tag

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.slow]

current_badge = contextvars.ContextVar("badge", default=None)


@pytest.fixture
def rechecking(settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}


def showing(value):
    """A serializer whose one field is a function of the request and the row."""

    class Showing(serializers.ModelSerializer):
        shown = serializers.SerializerMethodField()

        class Meta:
            model = Folder
            fields = ["shown"]

        def get_shown(self, folder):
            return value(self.context["request"], folder)

    return Showing


def for_staff(request, folder):
    return request.user.is_staff and folder.name


def with_profile(view, request):
    request.role = User.objects.get(username="bob").first_name


def narrowed(view):
    rows = Folder.objects.all()
    return rows if view.request.user.is_staff else rows.exclude(name="secret")


def serializer_by_rank(view):
    return serializer_for(Folder, ["name"] if view.request.user.is_staff else ["parent"])


STYLES = {
    "method field": {"serializer_class": showing(for_staff)},
    "field of an old record": {"serializer_class": showing(lambda *args: for_staff(*args) == "secret")},
    "group": {"serializer_class": showing(lambda request, folder: request.user.groups.exists())},
    "another table": {
        "serializer_class": showing(lambda request, folder: request.role),
        "check_permissions": with_profile,
    },
    "serializer class": {"get_serializer_class": serializer_by_rank},
    "queryset": {"get_queryset": narrowed, "reveal_excluded_ids": True},
    "value in the queryset": {
        "get_queryset": lambda view: Folder.objects.exclude(name="none" if view.request.user.is_staff else "secret"),
        "reveal_excluded_ids": True,
    },
}


def rank(caller, is_staff):
    with transaction.atomic():
        User.objects.filter(pk=caller.user.pk).update(is_staff=is_staff)
        teams = ["staff"] if is_staff else []
        caller.join(*teams)


def rank_elsewhere(caller, is_staff):
    User.objects.filter(username="bob").update(first_name=str(is_staff))


def by_id(records):
    return {record["id"]: record for record in records}


@pytest.mark.parametrize("style", STYLES)
@on_event_loop
async def test_change_of_rank_makes_the_copy_what_rest_shows(ann, bob, mount, rechecking, style):
    url = mount(viewset_for(Folder, **STYLES[style]))
    await Folder.objects.abulk_create(Folder(name=name) for name in ["secret", *"abcdefghijkl"])
    rerank = sync_to_async(rank_elsewhere if style == "another table" else rank)
    await rerank(ann, True)
    async with event_source(f"{url}/stream", ann) as stream:
        held = by_id(await stream.records())
        for is_staff in (False, True):
            await rerank(ann, is_staff)
            listed = by_id(await sync_to_async(ann.everything)(url))
            assert listed != held
            while held != listed:
                assert (await stream.next()).data["reason"] == "access_changed"
                held = by_id(await stream.records())


@on_event_loop
async def test_new_stream_does_not_get_what_an_old_one_of_the_same_user_may_see(ann, bob, mount):
    url = mount(viewset_for(Folder, **STYLES["method field"])) + "/stream"
    await Folder.objects.acreate(name="secret")
    await sync_to_async(rank)(ann, True)
    async with event_source(url, ann) as old:
        assert (await old.records())[0]["shown"] == "secret"
        await sync_to_async(rank)(ann, False)
        async with event_source(url, ann) as new:
            assert (await new.records())[0]["shown"] is False


@on_event_loop
async def test_read_that_outlasts_the_callers_access_is_not_sent(ann, bob, mount, rechecking):
    def demoting(request, folder):
        if request.user.is_staff:
            rank(ann, False)
            time.sleep(0.2)  # Past the next recheck.
        return for_staff(request, folder)

    url = mount(viewset_for(Folder, serializer_class=showing(demoting)))
    await Folder.objects.acreate(name="secret")
    await sync_to_async(rank)(ann, True)
    async with event_source(f"{url}/stream", ann) as stream:
        assert (await stream.next()).name == "resync"
        assert (await stream.records())[0]["shown"] is False


@on_event_loop
async def test_values_that_always_differ_cause_no_resync(ann, mount, rechecking):
    requests = []

    def so_far(view):
        return Note.objects.filter(created__lte=timezone.now()).exclude(extra={"a": 1})

    class Signed(serializer_for(Note, ["text"])):
        def to_representation(self, note):
            return {"text": note.text, "signature": uuid.uuid4()}

    def count(view, request):
        requests.append(request)
        User.objects.update(last_login=timezone.now())

    url = mount(viewset_for(Note, serializer_class=Signed, get_queryset=so_far, check_permissions=count))
    note = await Note.objects.acreate(owner=ann.user)
    async with event_source(f"{url}/stream", ann) as stream, asyncio.timeout(PATIENCE):
        await stream.records()
        while len(requests) < 4:
            await asyncio.sleep(0.01)
        await Note.objects.filter(pk=note.pk).aupdate(text="new")
        assert [record["text"] for record in await stream.records()] == ["new"]


def badge_of(request):
    return request.headers["X-Badge"]


def own_iterable(view):
    badge = badge_of(view.request)

    class Badged(ModelIterable):
        def __iter__(self):
            for row in super().__iter__():
                row.name = badge
                yield row

    rows = Item.objects.all()
    rows._iterable_class = Badged
    return rows


def prefetching(view):
    return Item.objects.prefetch_related(Prefetch("tags", Tag.objects.filter(pk=badge_of(view.request))))


def remember_badge(view, request):
    current_badge.set(badge_of(request))


class FromContext(serializer_for(Item, ["name"])):
    def to_representation(self, item):
        return {"name": self.context["badge"]}


class FromProperty(serializers.ModelSerializer):
    name = serializers.CharField(source="badge")

    class Meta:
        model = Item
        fields = ["name"]


def load_with_badge(model, *args, **kwargs):
    item = super(Item, model).from_db(*args, **kwargs)
    item.name = current_badge.get()
    return item


SHAPED = {
    "context": {
        "serializer_class": FromContext,
        "get_serializer_context": lambda view: {"badge": badge_of(view.request)},
    },
    "iterable": {"get_queryset": own_iterable},
    "prefetch": {"get_queryset": prefetching},
    "property": {"serializer_class": FromProperty},
    "from_db": {},
}


@pytest.mark.parametrize("style", SHAPED)
@on_event_loop
async def test_two_requests_of_one_user_each_get_their_own_records(ann, mount, monkeypatch, style):
    monkeypatch.setattr(Item, "badge", property(lambda item: current_badge.get()), raising=False)
    if style == "from_db":
        monkeypatch.setattr(Item, "from_db", classmethod(load_with_badge))
    url = mount(viewset_for(Item, ["name", "tags"], check_permissions=remember_badge, **SHAPED[style]))
    item = await Item.objects.acreate()
    await item.tags.aset([await Tag.objects.acreate(code=code) for code in "ab"])
    async with (
        event_source(f"{url}/stream", ann, X_Badge="a") as one,
        event_source(f"{url}/stream", ann, X_Badge="b") as other,
    ):
        streamed = [await one.records(), await other.records()]
    listed = [(await sync_to_async(ann.send)("GET", url, X_Badge=badge)).json()["data"] for badge in "ab"]
    assert listed[0] != listed[1]
    assert streamed == listed


@on_event_loop
async def test_rows_of_a_users_own_manager_follow_the_fresh_user(ann, mount, rechecking):
    class Owned(serializers.ModelSerializer):
        is_staff = serializers.BooleanField(source="owner.is_staff")

        class Meta:
            model = Note
            fields = ["is_staff"]

    assert compat.has_known_related_objects(ann.user.notes.all())
    assert not compat.has_known_related_objects(Note.objects.filter(owner=ann.user))
    url = mount(viewset_for(Note, serializer_class=Owned, get_queryset=lambda view: view.request.user.notes.all()))
    await Note.objects.acreate(owner=ann.user)
    async with event_source(f"{url}/stream", ann) as stream:
        await stream.records()
        await User.objects.aupdate(is_staff=True)
        assert (await stream.next()).name == "resync"
        assert (await stream.records())[0]["is_staff"] is True


@pytest.mark.parametrize("key", ["tenant", "state", "scheme"])
@on_event_loop
async def test_recheck_is_not_shared_by_requests_whose_scopes_differ(ann, mount, rechecking, key):
    seen = []

    def note(view, request):
        seen.append(repr(request.scope[key]))

    values = ["http", "https"] if key == "scheme" else [{"name": "a"}, {"name": "b"}]
    serializer = showing(lambda request, folder: repr(request.scope[key]))
    url = mount(viewset_for(Folder, serializer_class=serializer, check_permissions=note)) + "/stream"
    application = LiveMiddleware(get_asgi_application())
    async with (
        event_source(url, ann, application, {key: values[0]}) as one,
        event_source(url, ann, application, {key: values[1]}) as other,
        asyncio.timeout(PATIENCE),
    ):
        assert await one.records() == await other.records() == []
        while len(seen) < 8:
            await asyncio.sleep(0.01)
        await Folder.objects.acreate()
        assert [(await stream.records())[0]["shown"] for stream in (one, other)] == list(map(repr, values))
