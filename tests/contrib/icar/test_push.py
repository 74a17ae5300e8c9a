import json

import pytest
from django.db import connection

from django_fieldspace.contrib.icar import datasets, writes
from django_fieldspace.contrib.icar.resources import Location, Rejected, parse_entry
from django_fieldspace.contrib.icar.urls import urlpatterns
from django_fieldspace.contrib.icar.views import ResourcesView
from tests.support.callers import refusal
from tests.support.icar import CONTEXT, Follower, deletion, grant, push, pushed, resource, stored
from tests.support.threads import in_parallel


@pytest.mark.parametrize("path", ["/datasets/inbox/resources", "/dataset/inbox/resources/"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_both_spellings_take_a_push(root, path, encoding):
    body = json.dumps([resource("ä")], ensure_ascii=False).encode(encoding)
    assert root.send("POST", path, body=body).status_code == 200
    assert stored() == {"ä": resource("ä")}


def test_a_push_is_applied_in_order_and_again_changes_nothing(root):
    items = [resource("a", n=1), resource("b"), deletion("b"), deletion("c"), resource("c"), resource("a", n=2)]
    pushed(root, *items)
    follower = Follower(root)
    assert follower.poll() == [resource("c"), resource("a", n=2)]
    assert pushed(root, *(dict(reversed(item.items())) for item in items)) == {"unchanged": 3}
    assert follower.poll() == []
    assert pushed(root, resource("a", n=True), resource("c", n=None)) == {"stored": 2}


def changed(path, value):
    item = parent = resource("bad")
    *steps, last = path.split(".")
    for step in steps:
        parent = parent[step]
    parent[last] = value
    if value is None:
        del parent[last]
    return item


REQUIRED = ["resourceType", "location", "location.id", "location.scheme", "meta", "meta.source", "meta.sourceId"]
WRONG = [("location", "1"), ("location.id", 1), ("meta.isDeleted", "true"), ("meta.sourceId", " ")]
WRONG += [("meta.sourceId", "ä" * 128), ("meta.source", "a\tb")]


@pytest.mark.parametrize(
    ("item", "path"),
    [
        *((changed(path, None), path) for path in REQUIRED),
        *((changed(path, value), path) for path, value in WRONG),
        ({"id": "@continuation", "token": "x"}, "id"),
        (CONTEXT, "id"),
        (7, None),
    ],
)
def test_a_bad_item_is_named_and_nothing_is_stored(root, item, path):
    error = refusal(push(root, resource("good"), item), 400)
    assert error["details"] == {"index": 2} | ({"path": path} if path else {})
    assert error["message"].startswith("Item 2")
    assert stored() == {}


@pytest.mark.parametrize("body", ["", "{}", "null", "[", '[{"a": NaN}]', json.dumps([resource("a", n="\0")])])
def test_a_body_that_is_no_array_of_resources_is_refused(root, body):
    assert refusal(root.send("POST", "/datasets/inbox/resources", body=body), 400)["message"].startswith("The body")


def test_the_longest_identifiers_can_be_stored_and_deleted(root):
    text = ["".join(chr(0x4E00 + (n * 7919 + part * 131) % 20000) for n in range(85)) for part in range(5)]
    names = {"kind": text[2], "scheme": text[3], "source": text[4]}
    assert pushed(root, resource(*text[:2], **names)) == {"stored": 1}
    assert pushed(root, deletion(*text[:2], **names)) == {"deleted": 1}


def test_what_a_push_may_not_do_is_refused(root, configure):
    assert "icar-full-sync" in refusal(push(root, resource("a"), icar_full_sync="true"), 400)["message"]
    refusal(push(root, resource("a"), dataset="everything"), 405)
    assert refusal(push(root, resource("a"), dataset="drop"), 400)["details"]["path"] == "resourceType"
    configure(MAX_PUSH_BYTES=100)
    assert "MAX_PUSH_BYTES" in refusal(push(root, resource("a")), 413)["message"]
    assert stored() == {}


def test_a_push_may_be_larger_than_other_bodies(root, settings):
    settings.FIELDSPACE = settings.FIELDSPACE | {"MAX_BODY_BYTES": 10}
    assert pushed(root, resource("a", text="x" * 3_000_000)) == {"stored": 1}


def test_a_source_id_is_unique_across_datasets(root):
    pushed(root, resource("cow"))
    for item in (resource("cow"), deletion("cow")):
        assert refusal(push(root, item, dataset="second"), 409)["details"] == {"index": 1, "path": "meta.sourceId"}
    assert (list(stored()), stored("second")) == (["cow"], {})


@pytest.mark.parametrize("context", [CONTEXT, CONTEXT | {"fieldspace": {"sender": "x", "versions": [1, 10**17]}}])
def test_a_client_cannot_write_or_take_over_a_foreign_location(root, ann, context):
    grant(ann, "1")
    pushed(root, theirs := resource("cow", "herd-two"))
    for item, path in [(resource("new", 2), "location"), (resource("cow", 1), "meta.sourceId")]:
        error = refusal(push(ann, resource("mine"), item, context=context), 403)
        assert error["details"] == {"index": 2, "path": path}
        assert "herd-two" not in error["message"]
    push(ann, deletion("x"), deletion("cow", 1), context=context)
    assert stored() == {"cow": theirs}


@pytest.mark.django_db(transaction=True)
def test_of_two_locations_that_race_for_a_source_id_one_gets_it():
    def claim(herd, source_id):
        entries, sender = [parse_entry(resource(source_id, herd), 1)], frozenset([Location("herd", herd)])
        try:
            return herd if writes.apply(datasets.get_dataset("inbox"), entries, writes.Sender(sender)) else None
        except Rejected as error:
            return error.status

    for source_id in map(str, range(10)):
        results = in_parallel(*(lambda herd=herd, key=source_id: claim(herd, key) for herd in "ab"))
        assert sorted(results, key=str) == [403, stored()[source_id]["location"]["id"]]


def test_a_push_commits_before_its_response_under_atomic_requests(transactional_db, root, monkeypatch):
    class View(ResourcesView):
        def finalize_response(self, *args, **kwargs):
            seen.extend(in_parallel(stored))
            return super().finalize_response(*args, **kwargs)

    seen = []
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    monkeypatch.setattr(next(item for item in urlpatterns if item.name == "resources"), "callback", View.as_view())
    pushed(root, resource("a"))
    assert seen == [{"a": resource("a")}]
