import pytest

from tests.support.callers import refusal

MERGE, OPERATIONS = "application/merge-patch+json", "application/json-patch+json"


@pytest.fixture
def patch(ann):
    item = ann.create("/api/items", name="x", year=1990, age=5, extra={"a": {"b": 1, "c": 2}, "list": [1]})

    def patch(content_type, body):
        return ann.send("PATCH", f"/api/items/{item['id']}", body=body, content_type=content_type)

    patch.item, patch.stored = item, lambda: ann.data(f"/api/items/{item['id']}")
    return patch


def test_merge_patch_is_recursive_and_null_removes(patch):
    data = {"extra": {"a": {"b": None, "d": 3}, "list": [2]}, "year": None, "age": None}
    record = patch(f"{MERGE}; charset=utf-8", {"data": data}).json()["data"]
    assert [record[name] for name in ("extra", "year", "age", "name")] == [
        {"a": {"c": 2, "d": 3}, "list": [2]},
        None,
        0,
        "x",
    ]


def test_json_patch(patch):
    operations = [
        {"op": "test", "path": "/data/name", "value": "x"},
        {"op": "add", "path": "/data/extra/list/-", "value": 2},
        {"op": "move", "from": "/data/extra/a/c", "path": "/data/year"},
        {"op": "copy", "from": "/data/name", "path": "/data/nick"},
        {"op": "replace", "path": "/data/name", "value": "y"},
        {"op": "remove", "path": "/data/age"},
    ]
    record = patch(OPERATIONS, operations).json()["data"]
    changes = {"extra": {"a": {"b": 1}, "list": [1, 2]}, "year": 2, "nick": "x", "name": "y", "shout": "Y", "age": 0}
    assert record == patch.item | changes | {"last_modified": record["last_modified"]}


@pytest.mark.parametrize(("content_type", "body"), [(MERGE, {"data": {"extra": {"z": None}}}), (OPERATIONS, [])])
def test_patch_without_effect_keeps_the_stamp(patch, content_type, body):
    assert patch(content_type, body).json()["data"] == patch.item


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        ({"op": "test", "path": "/data/name", "value": "other"}, "operation 1"),
        ({"op": "test", "path": "/data/extra/a/b", "value": True}, "operation 1"),
        ({"op": "replace", "path": "/name", "value": "y"}, "/data/"),
        ({"op": "add", "path": "/name", "value": "y"}, "not a member"),
        ({"op": "shuffle", "path": "/data"}, "operation 1"),
        ({"op": "remove", "path": "/data"}, "object at /data"),
        ({"op": "remove", "path": "/data/shout"}, "read-only"),
        ({"op": "replace", "path": "/data/id", "value": "999"}, "cannot change"),
        ({"op": "add", "path": "/data/nope", "value": 1}, "no such field"),
        ({"op": "replace", "path": "/data/year", "value": "soon"}, "valid integer"),
    ],
)
def test_failed_operation_applies_none(patch, operation, message):
    first = {"op": "replace", "path": "/data/age", "value": 9}
    assert message in refusal(patch(OPERATIONS, [first, operation]), 400)["message"]
    assert patch.stored() == patch.item


def test_patch_cannot_grow_past_the_limits(patch, settings):
    settings.FIELDSPACE = {"MAX_BODY_BYTES": 100_000}
    doubling = [{"op": "copy", "from": "/data/extra", "path": f"/data/extra/{n}"} for n in range(60)]
    assert "MAX_BODY_BYTES" in refusal(patch(OPERATIONS, doubling), 413)["message"]
    nesting = [{"op": "copy", "from": "/data/extra", "path": "/data/extra/a"}] * 70
    assert "MAX_JSON_DEPTH" in refusal(patch(OPERATIONS, nesting), 400)["message"]
    assert "MAX_LIST_VALUES" in refusal(patch(OPERATIONS, [{}] * 1001), 400)["message"]
