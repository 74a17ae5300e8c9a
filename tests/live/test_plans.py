"""Streams take the fast path that lists do, and show the same records."""

import pytest
from asgiref.sync import sync_to_async

from django_fieldspace.api.serializers.presenter import Presenter
from tests.support.consumers import event_source, on_event_loop, websocket
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db(transaction=True)


@on_event_loop
async def test_streams_show_what_the_serializer_would_without_running_it(ann, mount, settings, monkeypatch):
    settings.TIME_ZONE = "Europe/Paris"
    url = mount(viewset_for(Note, serializer_class=serializer_for(Note, ["slug", "created", "extra"])))
    for slug in ("one", "two"):
        await Note.objects.acreate(owner=ann.user, slug=slug, extra={"say": '"é"'})
    settings.FIELDSPACE = {"FAST_PATHS": False}
    expected = await sync_to_async(ann.data)(f"{url}?_sort=last_modified")
    assert len(expected) == 2

    settings.FIELDSPACE = {"FAST_PATHS": True}
    monkeypatch.delattr(Presenter, "_all_shown")
    async with event_source(f"{url}/stream", ann) as source, websocket(f"{url}/ws", ann) as socket:
        assert await source.records() == expected
        assert (await socket.receive_json_from(20))["data"] == expected
