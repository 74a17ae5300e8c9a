"""What OpenAPI and the manifest say of syncing and pushing."""

import jsonschema
import pytest
from drf_spectacular.generators import SchemaGenerator
from rest_framework.decorators import action

from tests.testapp.api import viewset_for
from tests.testapp.models import Tag


@pytest.fixture
def paths(db, mount_all, settings):
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "drf_spectacular"]
    settings.REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}

    def pin(self, request, pk): ...

    mount_all(tags=viewset_for(Tag, pin=action(["POST"], detail=True)(pin)))
    described = SchemaGenerator().get_schema(public=True)["paths"]
    return {url.rstrip("/"): operations for url, operations in described.items()}


def parameters_of(operation):
    return {parameter["name"] for parameter in operation["parameters"]}


@pytest.mark.parametrize("path", ["/api/sync", "/api/sync/collections"])
def test_responses_match_openapi(ann, paths, path):
    Tag.objects.create(code="a")
    described = paths[path]["get"]["responses"]["200"]
    response = ann.get(f"{path}?collections=tags")
    jsonschema.validate(response.json(), described["content"]["application/json"]["schema"])
    assert list(described["headers"]) == ["Fieldspace-Caller"]


def test_openapi_has_the_parameters_of_sync_and_its_stream(paths):
    polled = parameters_of(paths["/api/sync"]["get"])
    assert polled == {"collections", "cursor", "limit", "Fieldspace-Caller"}
    stream = paths["/api/sync/stream"]["get"]
    assert parameters_of(stream) == polled | {"ticket", "Last-Event-ID"}
    assert list(stream["responses"]["200"]["content"]) == ["text/event-stream"]


def test_openapi_has_atomic_batches_and_their_key(paths):
    batch = paths["/api/batch"]["post"]
    assert batch["requestBody"]["content"]["application/json"]["schema"]["properties"]["atomic"]["type"] == "boolean"
    assert "Idempotency-Key" in parameters_of(batch)
    assert "Idempotent-Replayed" in batch["responses"]["200"]["headers"]


def test_openapi_has_the_refusals_of_an_extra_action(paths):
    [pin] = [operations["post"] for url, operations in paths.items() if url.startswith("/api/") and url.endswith("pin")]
    assert list(pin["responses"]) == ["200", "4XX", "5XX"]
    assert pin["responses"]["4XX"] == paths["/api/batch"]["post"]["responses"]["4XX"]
