import json
from datetime import UTC, datetime, timedelta

import pytest
from django.core import checks

from django_fieldspace.contrib.icar.resources import Entry, Location, Schemas
from tests.support.callers import refusal
from tests.support.icar import Follower, deletion, push, pushed, resource


@pytest.fixture
def schemas(tmp_path, configure):
    files = {
        "types/mass.json": {"required": ["kg"], "properties": {"kg": {"type": "number", "nullable": True}}},
        "resources/weighing.json": {"properties": {"scales": {"items": {"$ref": "../types/mass.json"}}}},
        "resources/broken.json": {"$ref": "../types/absent.json"},
    }
    for name, schema in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(json.dumps(schema), "utf-8-sig")
    configure(SCHEMAS=tmp_path)


def test_valid_resources_and_deletions_pass(root, schemas):
    items = [resource("a", kind="https://example.com/weighing.json", scales=[{"kg": None}]), deletion("b")]
    assert pushed(root, *items) == {"stored": 1, "unchanged": 1}


@pytest.mark.parametrize(
    ("content", "path"),
    [
        ({"kind": "weighing", "scales": [{"kg": 1}, {"kg": "heavy"}]}, "scales.1.kg"),
        ({"kind": "weighing", "scales": [{}]}, "scales.0.kg"),
        ({"kind": "../types/mass"}, "resourceType"),
        ({"kind": "broken"}, "resourceType"),
    ],
)
def test_an_invalid_resource_is_refused_with_its_path(root, schemas, content, path):
    assert refusal(push(root, resource("a", **content)), 400)["details"] == {"index": 1, "path": path}


def test_a_reference_to_a_missing_file_is_reported(schemas):
    [warning] = [message for message in checks.run_checks(databases=[]) if message.id == "fieldspace.W602"]
    assert warning.msg == "resources/broken.json refers to types/absent.json, which is missing."
    assert "whole copy" in warning.hint


def test_a_whole_copy_is_not_blamed_for_the_gap_that_it_came_with(configure, third_party_data):
    configure(SCHEMAS=third_party_data / "icar")
    [warning] = [message for message in checks.run_checks(databases=[]) if message.id == "fieldspace.W602"]
    assert warning.msg.startswith("collections/icarDailyFeedReportCollection.json refers to resources/")
    assert warning.hint.startswith("No resource's schema needs what is missing")


def test_a_deletion_in_the_feed_meets_the_published_schema_of_a_resource(root, third_party_data):
    pushed(root, resource("cow"))
    follower = Follower(root).caught_up()
    pushed(root, deletion("cow"))
    [gone] = follower.poll()
    as_resource = Entry("cow", "farm", "icarResource", Location("herd", "1"), gone)
    Schemas(third_party_data / "icar").validate(as_resource)
    assert abs(datetime.fromisoformat(gone["meta"]["modified"]) - datetime.now(UTC)) < timedelta(hours=1)


def test_the_published_schemas_work(root, configure, third_party_data):
    configure(SCHEMAS=third_party_data / "icar")
    cow = resource("cow", identifier={"id": "1", "scheme": "s"}, specie="Cattle", gender="Female")
    assert refusal(push(root, cow), 400)["details"]["path"] == "meta.modified"
    cow["meta"] |= {"modified": "2017-03-29T08:49:06.0421042+00:00", "validTo": None}
    assert pushed(root, cow) == {"stored": 1}
    assert refusal(push(root, cow | {"gender": "Cow"}), 400)["details"]["path"] == "gender"
