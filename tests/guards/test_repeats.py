"""A repeat shows its record only to a caller whom DRF would still show it, or let write it."""

import pytest

from tests.guards.styles import SECRET, STYLES, Unguarded
from tests.guards.test_matrix import allowed_by_drf, serve  # noqa: F401 (a fixture)

PATCH = {"method": "PATCH", "path": "/docs/hers", "body": {"data": {"slug": "other"}}}
REQUESTS = {
    "single": ("PATCH", "/api/docs/hers", PATCH["body"]),
    "batch": ("POST", "/api/batch", {"requests": [PATCH]}),
}


@pytest.mark.parametrize("style", STYLES)
def test_repeat_after_a_guard_has_gone_up(serve, bob, style):  # noqa: F811
    def shown():
        responses = [
            bob.send(method, url, body=body, Idempotency_Key=key) for key, (method, url, body) in REQUESTS.items()
        ]
        assert all(response.status_code < 500 for response in responses)
        return {SECRET in response.content.decode() for response in responses}

    serve(Unguarded)
    assert shown() == {True}
    serve(STYLES[style])
    allowed = allowed_by_drf(bob) & {"retrieve", "update"}
    assert shown() in {0: [{False}], 1: [{False}, {True}], 2: [{True}]}[len(allowed)]
