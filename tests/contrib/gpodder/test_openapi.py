"""The description of the endpoints for apps agrees with what they take and give."""

import json

import jsonschema
import pytest
from drf_spectacular.generators import SchemaGenerator

from django_fieldspace.contrib.gpodder import urls
from tests.support.gpodder import FEED, event

OPML = f'<opml><body><outline xmlUrl="{FEED}"/></body></opml>'
#: A body for each operation, in an order that gives every download something to hold.
OPERATIONS = {
    ("post", "/api/2/auth/{username}/login.json"): None,
    ("post", "/api/2/devices/{username}/{device_id}.json"): {"caption": "Mine", "type": "mobile"},
    ("post", "/api/2/episodes/{username}.json"): [event(action="play", device="car", position=1)],
    ("post", "/api/2/subscriptions/{username}/{device_id}.json"): {"add": [f" {FEED}"], "remove": []},
    ("post", "/api/2/sync-devices/{username}.json"): {"synchronize": [["car", "phone"]]},
    ("put", "/subscriptions/{username}/{device_id}.json"): [FEED],
    ("put", "/subscriptions/{username}/{device_id}.opml"): OPML,
    ("get", "/api/2/devices/{username}.json"): None,
    ("get", "/api/2/episodes/{username}.json"): None,
    ("get", "/api/2/subscriptions/{username}/{device_id}.json"): None,
    ("get", "/api/2/sync-devices/{username}.json"): None,
    ("get", "/subscriptions/{username}.json"): None,
    ("get", "/subscriptions/{username}.opml"): None,
    ("get", "/subscriptions/{username}/{device_id}.json"): None,
    ("get", "/subscriptions/{username}/{device_id}.opml"): None,
    ("post", "/api/2/auth/{username}/logout.json"): None,
}


@pytest.fixture
def described(settings):
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "drf_spectacular"]
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
    paths = SchemaGenerator(patterns=urls.urlpatterns).get_schema(public=True)["paths"]
    for_apps = [path for path in paths if path.startswith(("/api/2/", "/subscriptions/"))]
    return {(method, path): operation for path in for_apps for method, operation in paths[path].items()}


def test_exactly_the_operations_that_exist_are_described(described):
    assert set(described) == set(OPERATIONS)
    assert len({operation["operationId"] for operation in described.values()}) == len(OPERATIONS)


def test_requests_and_replies_fit_their_schemas(app, described):
    for (method, path), sent in OPERATIONS.items():
        operation = described[method, path]
        media_type = "text/x-opml" if path.endswith(".opml") else "application/json"
        content = ""
        assert ("requestBody" in operation) == (sent is not None)
        if sent is not None:
            assert list(operation["requestBody"]["content"]) == [media_type]
            jsonschema.validate(sent, operation["requestBody"]["content"][media_type]["schema"])
            content = sent if sent is OPML else json.dumps(sent)
        response = app.generic(method.upper(), path.format(username="ann", device_id="phone"), content, media_type)
        assert response.status_code == 200
        replies = operation["responses"]["200"].get("content", {})
        assert list(replies) == ([response["Content-Type"].partition(";")[0]] if response.content else [])
        if "application/json" in replies:
            jsonschema.validate(response.json(), replies["application/json"]["schema"])
