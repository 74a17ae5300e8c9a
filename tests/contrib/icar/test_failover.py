from django.db import transaction

from django_fieldspace.backends.transactions import stamp_now
from tests.support.icar import pushed, resource


def test_token_from_commits_that_were_lost_starts_a_full_sync(root):
    pushed(root, resource("kept"))
    stamp_now()
    with transaction.atomic():
        pushed(root, resource("lost"))
        token = root.get("/datasets/inbox/changes").json()[-1]["token"]
        transaction.set_rollback(True)
    response = root.get(f"/datasets/inbox/changes?since={token}")
    assert "icar-full-sync" in response.headers
    assert response.json()[1:-1] == [resource("kept")]
