import pytest
from rest_framework import permissions

from tests.support.callers import ids, refusal
from tests.testapp.api import ItemViewSet, viewset_for
from tests.testapp.models import Folder, Item, Lease, Note

ITEMS = "/api/items"


@pytest.fixture
def items(ann):
    Item.objects.bulk_create(Item(pk=n, year=n % 2 or None, name="x") for n in range(1, 8))
    return ann


def left():
    return sorted(Item.objects.values_list("pk", flat=True))


def test_off_by_default(ann):
    response = ann.send("DELETE", "/api/folders")
    assert "DELETE" not in response["Allow"]
    refusal(response, 405)


def test_returns_the_tombstones_that_pollers_get(items):
    etag = items.get(ITEMS)["ETag"]
    refusal(items.send("DELETE", f"{ITEMS}?year=1", If_Match='"1"'), 412)
    response = items.send("DELETE", f"{ITEMS}?year=1&sort=id", body={}, If_Match=etag)
    assert response.json()["data"] == items.data(f"{ITEMS}?_since={etag}&sort=id")
    assert (ids(response.json()["data"]), left()) == (["1", "3", "5", "7"], [2, 4, 6])
    assert (response["ETag"], response["Total-Records"]) == (items.get(ITEMS)["ETag"], "4")


def test_deletes_only_the_callers_rows(ann, bob):
    Note.objects.bulk_create(Note(owner=caller.user) for caller in (ann, bob) for _ in range(25))
    assert len(ann.send("DELETE", "/api/notes").json()["data"]) == 25
    assert set(Note.objects.values_list("owner", flat=True)) == {bob.user.pk}


@pytest.mark.parametrize("sort", ["-last_modified", "year", "-year,-id"])
def test_next_page_is_safe_to_retry_and_spares_later_writes(items, sort):
    response = items.send("DELETE", f"{ITEMS}?_limit=2&sort={sort}")
    Item.objects.create(pk=99)
    sizes = [len(response.json()["data"])]
    while url := response.headers.get("Next-Page"):
        sizes.append(len(items.send("DELETE", url).json()["data"]))
        remaining = left()
        response = items.send("DELETE", url)
        assert (response.json()["data"], left()) == ([], remaining)
    assert (sizes, left()) == ([2, 2, 2, 1], [99])


@pytest.mark.parametrize(
    "query",
    [
        *(
            "yaer=1",
            "year=",
            "not_name=",
            "exclude_id=",
            "exclude_id=,",
            "exclude_id=[]",
            "like_name=",
            "like_name=%22%22",
        ),
        *(
            "q=",
            "q=+",
            "q=%22%22",
            "decade=",
            "decade=+",
            "aged_min=",
            "contains_tags=",
            "_since=",
            "_before=null",
            "year",
        ),
        *("_token=", "page=2", "offset=1", "_limit=0", "year=1;name=y", "format=x&=1"),
    ],
)
def test_empty_or_misspelled_filter_deletes_nothing(items, query):
    refusal(items.send("DELETE", f"{ITEMS}?{query}"), 400)
    assert len(left()) == 7


def test_filter_in_the_body_deletes_nothing(items):
    refusal(items.send("DELETE", ITEMS, {"year": 1}), 400)
    assert len(left()) == 7


def test_filters_apply_even_if_the_viewset_replaces_its_backends(items, mount):
    items.send("DELETE", f"{mount(type('Bare', (ItemViewSet,), {'filter_backends': []}))}?id=1")
    assert len(left()) == 6


def test_one_forbidden_record_stops_the_page(items, mount):
    class NotThree(permissions.BasePermission):
        def has_object_permission(self, request, view, obj):
            return obj.pk != 3

    url = mount(type("Guarded", (ItemViewSet,), {"permission_classes": [NotThree]}))
    refusal(items.send("DELETE", url), 403)
    assert len(left()) == 7
    assert items.send("DELETE", f"{url}?not_id=3").status_code == 200


def test_cascade_within_the_page_and_protection(ann, mount):
    url = mount(viewset_for(Folder, allow_collection_delete=True))
    top = Folder.objects.create()
    lease = Lease.objects.create(folder=Folder.objects.create(parent=top))
    Folder.objects.create()
    refusal(ann.send("DELETE", url), 409)
    assert Folder.objects.count() == 3
    lease.delete()
    assert ann.send("DELETE", f"{url}?sort=id").json()["data"] == ann.data(f"{url}?_since=0&sort=id")
