"""Streams after a failover, over an odd stored value, and on a scope that ignores case."""

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.db import connection

from tests.comparing.models import Contact
from tests.live.test_hub import Listener, listening
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder, Item

pytestmark = pytest.mark.django_db(transaction=True)


def test_stream_from_ahead_of_the_clock_begins_with_a_resync(ann):
    stamp = Folder.objects.create().last_modified

    async def scenario():
        listener = Listener(ann, f"/api/folders/stream?_since={stamp + 1}")
        events = [await listener.next(), await listener.next()]
        listener.incoming.put_nowait({"type": "http.disconnect"})
        await listener.task
        return events

    resync, changes = async_to_sync(scenario)()
    assert (resync["reason"], len(changes["data"])) == ("ahead", 1)


def test_stream_shows_an_odd_value_as_a_list_does(ann, settings):
    settings.TIME_ZONE = "Europe/Paris"
    Item.objects.create()

    def spoil():
        with connection.cursor() as cursor:
            cursor.execute("UPDATE testapp_item SET seen = 'infinity', price = 'NaN'")

    async def scenario():
        async with listening((ann, "/api/items/stream")) as [listener]:
            await sync_to_async(spoil)()
            return await listener.next()

    assert async_to_sync(scenario)()["data"] == ann.data("/api/items")


@pytest.mark.sqlite
def test_one_of_many_streams_is_woken_by_another_spelling_of_its_scope(ann, mount):
    def get_scopes(view):
        return [view.request.query_params["as"]]

    viewset = viewset_for(
        Contact, get_scopes=get_scopes, get_reader=lambda view: get_scopes(view)[0], extra_query_params=["as"]
    )
    url = mount(viewset)

    async def scenario():
        async with listening(*((ann, f"{url}/stream?as={name}") for name in "abcde")) as listeners:
            found = []
            for handle in "xy":
                await Contact.objects.acreate(handle=handle, account="A")
                found += (await listeners[0].next())["data"]
            return found

    assert [record["id"] for record in async_to_sync(scenario)()] == ["x", "y"]
