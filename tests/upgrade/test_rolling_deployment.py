"""In the middle of a deployment, today's `migrate` has run, and a server of the release is still up.

Only ETags pass between the two servers: a release need not understand a later one's tokens.
"""

from types import SimpleNamespace

import pytest

from tests.support.streams import events
from tests.upgrade.clients import download_copies, pull_all
from tests.upgrade.history import (
    ARTICLES,
    EVENTS,
    FOLLOWERS,
    SEEN,
    SET_UP,
    UNSEEN,
    UPGRADED,
    History,
    article_url,
    changes_of,
    episodes_of,
    put_article,
)

pytestmark = pytest.mark.slow

either_server = pytest.mark.parametrize("server", ["old", "new"])


@pytest.fixture(scope="module")
def deployment(released):
    """The old server keeps its connections through `migrate`. Then each server writes a round."""
    released.run(SET_UP)
    upgraded = released.on_todays_package()
    with released.serve() as old:
        history = History(old)
        history.write_round(old, SEEN)
        copies = download_copies(old)
        _, icar_token = pull_all(old.client("demo"))
        upgraded.manage("migrate")
        history.write_round(old, UNSEEN)
        with upgraded.serve() as new:
            later_copies = download_copies(new)
            history.write_round(new, UPGRADED)
            yield SimpleNamespace(
                sites={"old": old, "new": new},
                history=history,
                copies=copies,
                later_copies=later_copies,
                icar_token=icar_token,
            )


@either_server
@pytest.mark.parametrize("follower", FOLLOWERS)
def test_either_server_sends_exactly_what_both_wrote(deployment, server, follower):
    site = deployment.sites[server]
    _, _, kind = FOLLOWERS[follower]
    changes, copy = deployment.copies[follower].poll(site)
    assert deployment.history.describe(changes) == changes_of(kind, UNSEEN, UPGRADED)
    assert copy.records == copy.fresh_records(deployment.sites["new"])


@pytest.mark.parametrize("follower", FOLLOWERS)
def test_old_server_goes_on_from_the_new_ones_etag(deployment, follower):
    _, _, kind = FOLLOWERS[follower]
    changes, _ = deployment.later_copies[follower].poll(deployment.sites["old"])
    assert deployment.history.describe(changes) == changes_of(kind, UPGRADED)


def test_record_etag_from_one_server_guards_a_write_on_the_other(deployment):
    old = deployment.sites["old"].client("editor")
    new = deployment.sites["new"].client("editor")
    url = article_url("contested")
    first = {"If-Match": put_article(old, "contested").headers["ETag"]}
    changed = new.patch(url, json={"data": {"rating": 1}}, headers=first).raise_for_status()
    assert old.delete(url, headers=first).status_code == 412
    assert old.delete(url, headers={"If-Match": changed.headers["ETag"]}).status_code == 200


@pytest.mark.parametrize(("reader", "writer"), [("old", "new"), ("new", "old")])
def test_stream_on_one_server_hears_of_a_write_on_the_other(deployment, reader, writer):
    site = deployment.sites[reader]
    with events(site, f"{ARTICLES}/stream", client=site.client("sweeper")) as stream:
        next(stream)
        written = put_article(deployment.sites[writer].client("sweeper"), f"from the {writer} server")
        assert next(stream).data["data"] == [written.json()["data"]]


@either_server
def test_either_server_has_the_icar_resources_that_both_wrote(deployment, server):
    resources, _ = pull_all(deployment.sites[server].client("demo"), deployment.icar_token)
    assert sorted(item.get("name", item["meta"]["sourceId"]) for item in resources) == [
        f"{name}-{what}" for name in (UNSEEN, UPGRADED) for what in ("created", "deleted", "renamed")
    ]


@either_server
def test_either_server_has_the_podcast_events_that_both_wrote(deployment, server):
    client = deployment.sites[server].client("demo", follow_redirects=True)
    stored = client.get(f"{EVENTS}?since=0").json()["events"]
    assert [event["episode"] for event in stored] == episodes_of(SEEN, UNSEEN, UPGRADED)


@either_server
def test_either_server_stays_healthy(deployment, server):
    assert deployment.sites[server].client().get("/api/health").status_code == 200
