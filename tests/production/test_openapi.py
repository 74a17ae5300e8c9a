import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.repeats import SEED

pytestmark = pytest.mark.slow


def test_schema_is_valid_and_has_no_warning(server, tmp_path):
    server.manage("spectacular", "--validate", "--fail-on-warn", "--file", str(tmp_path / "schema.yml"))
    with server.client(None) as client:
        schema, docs = client.get("/api/schema?format=json").json(), client.get("/api/docs").text
        assert client.get("/api/schema?format=json").json() == schema
        assert client.get("/static/drf_spectacular_sidecar/swagger-ui-dist/swagger-ui.css").status_code == 200
    assert "https://" not in docs
    tags = {tag for path in schema["paths"].values() for operation in path.values() for tag in operation["tags"]}
    assert tags >= {"articles", "videos", "state", "batch", "kinto", "icar", "gpodder"}
    listing = schema["paths"]["/api/articles/"]["get"]
    assert {"_since", "rating", "If-None-Match", "cursor"} <= {parameter["name"] for parameter in listing["parameters"]}
    assert {"ETag", "Next-Page"} <= set(listing["responses"]["200"]["headers"])


HOOKS = """
import schemathesis

@schemathesis.hook
def filter_case(context, case):
    # Daphne refuses a multipart body with no parts by itself, in a response that has no body.
    return case.media_type != "multipart/form-data" or bool(case.body)
"""
CONFIG = 'hooks = "hooks.py"\n[parameters]\n"path.username" = "admin"\n"path.name" = "inbox"\n'


@pytest.mark.postgresql  # The stricter of the two.
def test_generated_requests_get_no_500_and_responses_match_the_schema(server, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    (tmp_path / "hooks.py").write_text(HOOKS)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("st"), "run", f"{server.url}/api/schema", "--auth", "admin:fieldspace"]
    command += ["--checks", checks, "--phases", "fuzzing", "--max-redirects", "0"]
    command += ["--seed", str(1 + SEED), "--max-examples", "12"]
    command += ["--exclude-path-regex", "/stream", "--generation-database", "none", "--suppress-health-check", "all"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Traceback" not in server.log.read_text()


EXTENDED = """
import json
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.utils import OpenApiParameter, extend_schema, extend_schema_view
from rest_framework.decorators import action
from django_fieldspace.routers import FieldSpaceRouter
from example_project.library.api import VideoViewSet

class Extended(VideoViewSet):
    @extend_schema(summary="Extra", responses=int)
    @action(detail=False)
    def extra(self, request): ...

own = {"summary": "Ours", "description": "More", "tags": ["films"], "deprecated": True, "operation_id": "films"}
parameters = [OpenApiParameter("mine"), OpenApiParameter("page", exclude=True)]
extended = extend_schema_view(list=extend_schema(**own, parameters=parameters), destroy=extend_schema(exclude=True))
router = FieldSpaceRouter()
router.register("videos", extended(Extended))
print(json.dumps(SchemaGenerator(patterns=router.urls).get_schema(public=True)["paths"]))
"""


def test_extend_schema_describes_standard_and_extra_actions(server):
    paths = json.loads(server.run(EXTENDED))
    listing = paths["/videos/"]["get"]
    words = [listing[name] for name in ("summary", "description", "tags", "deprecated", "operationId")]
    assert words == ["Ours", "More", ["films"], True, "films"]
    assert {parameter["name"] for parameter in listing["parameters"]} & {"mine", "page", "_since"} == {"mine", "_since"}
    assert "Next-Page" in listing["responses"]["200"]["headers"]
    assert set(paths["/videos/{id}/"]) == {"get", "put", "patch"}
    assert paths["/videos/stream/"]["get"]["operationId"] != "films"
    assert paths["/videos/extra/"]["get"]["summary"] == "Extra"


def test_subscriptions_are_described(server):
    with server.client(None) as client:
        paths = client.get("/api/schema?format=json").json()["paths"]
    for path in ("/api/sync/", "/api/sync/stream/"):
        body = paths[path]["post"]["requestBody"]["content"]["application/json"]["schema"]
        assert (body["required"], "requestBody" in paths[path]["get"]) == (["subscriptions"], False)
    assert "task__project" in [parameter["name"] for parameter in paths["/api/comments/"]["get"]["parameters"]]
