import json

import pytest

from django_fieldspace.manifest import manifest_path
from django_fieldspace.routers import FieldSpaceRouter
from tests.testapp.api import NoteViewSet


@pytest.fixture
def serve(use_urls):
    """Serve actions by id, on a router that also has the notes."""

    def serve(collections=None, prefix="api/", **actions):
        router = FieldSpaceRouter()
        for name, viewset in ({"notes": NoteViewSet} if collections is None else collections).items():
            router.register(name, viewset, name)
        for action_id, view in actions.items():
            router.register_action(action_id, view)
        use_urls({prefix: router.urls, "": [manifest_path(router)]})

    return serve


@pytest.fixture(scope="session")
def manifest_schema(third_party_data):
    return json.loads((third_party_data / "fieldspace" / "manifest.schema.json").read_text())
