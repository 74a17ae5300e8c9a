"""The guide to state, actions and the manifest, followed against a real server."""

import json

import jsonschema
import pytest

from tests.support.manual import Student, page

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]


def test_guide_is_true_and_its_manifest_is_valid(tmp_path, third_party_data):
    with Student(tmp_path) as student:
        student.follow(page("docs/tutorial.md", end="## Use it"))
        student.follow(page("docs/fieldspace.md"))
        student.sh("python manage.py check --fail-level WARNING")
    schema = json.loads((third_party_data / "fieldspace" / "manifest.schema.json").read_text())
    jsonschema.validate(student.conversation.response.json(), schema)
