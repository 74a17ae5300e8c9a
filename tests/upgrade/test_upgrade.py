"""A release's example project, with its data and its clients, goes on unchanged on today's package."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from django_fieldspace.testing import Replica
from tests.support.servers import ROOT
from tests.support.streams import events
from tests.upgrade.clients import browser_with, download_copies, path_of, pull_all, records_of, walk
from tests.upgrade.history import (
    ARTICLES,
    CLUB,
    EVENTS,
    FOLLOWERS,
    OWN,
    SEEN,
    SET_UP,
    UNSEEN,
    UPGRADED,
    VIDEOS,
    History,
    article_url,
    changes_of,
    episodes_of,
    podcast_event,
    push,
    put_article,
    resource,
)
from tests.upgrade.holdings import DEVICE_EVENTS, EPISODES, READ_FEED, WALKS, Holdings

pytestmark = pytest.mark.slow

LAST_ACTS = """
from django_fieldspace import state

first = read(0, limit=50)
print(json.dumps({"first": first, "rest": read(first["cursor"])}))
state.update("playback", {"note": None, "status": "playing"})
"""


@pytest.fixture(scope="module")
def before(released):
    """All that happened on the release."""
    purged_cursor = released.run(SET_UP).strip()
    with released.serve() as site:
        history = History(site)
        history.write_round(site, SEEN)
        held = Holdings(site)
        feed_pages = json.loads(released.run(READ_FEED + LAST_ACTS))
        history.write_round(site, UNSEEN)
        last_copies = download_copies(site)
    return SimpleNamespace(
        history=history, held=held, feed_pages=feed_pages, last_copies=last_copies, purged_cursor=purged_cursor
    )


@pytest.fixture(scope="module")
def held(before):
    return before.held


@pytest.fixture(scope="module")
def project(released, before):
    return released.on_todays_package()


@pytest.fixture(scope="module")
def migration(project):
    """Like any command, `migrate` first runs the checks, here on the release's tables."""
    return project.manage("migrate")


@pytest.fixture(scope="module")
def untouched_site(project, migration):
    with project.serve() as site:
        yield site


@pytest.fixture(scope="module")
def first_downloads(untouched_site):
    """What today's package serves before anything is written."""
    return download_copies(untouched_site)


@pytest.fixture(scope="module")
def site(untouched_site, first_downloads, before):
    before.history.write_round(untouched_site, UPGRADED)
    return untouched_site


def test_the_releases_project_runs_on_todays_package_alone(project, released, migration):
    code = """
import sys

from django.urls import get_resolver

get_resolver().url_patterns
for name, module in list(sys.modules.items()):
    if name.startswith(("django_fieldspace", "example_project")):
        print(module.__file__)
"""
    folders = {ROOT / "django_fieldspace", released.folder / "example_project"}
    files = [Path(line) for line in project.run(code).splitlines()]
    assert {folder for file in files for folder in file.parents} >= folders
    assert [file for file in files if folders.isdisjoint(file.parents)] == []


def test_checks_find_no_error_and_accept_the_triggers(project, migration):
    assert "fieldspace.W203" not in project.manage("check", "--database", "default").stderr


def test_the_project_needs_no_new_migration(project, migration):
    assert "No changes detected" in project.manage("makemigrations", "--check", "--dry-run").stdout


def test_status_is_ok_for_every_model(project, migration):
    lines = project.manage("fieldspace", "status").stdout.splitlines()[1:]
    healthy = {line.split()[0] for line in lines if "ok" in line.split()}
    assert len(healthy) == len(lines)
    assert healthy >= {"library.article", "library.video", "farm.animal", "fieldspace_gpodder.event"}


def test_migrate_changes_no_record_and_no_etag(before, migration, first_downloads):
    assert "resync" not in migration.stderr
    assert first_downloads == before.last_copies


def test_health_check_passes(site):
    assert site.client().get("/api/health").status_code == 200


@pytest.mark.parametrize("follower", FOLLOWERS)
def test_poll_brings_exactly_what_changed_on_either_side_of_the_upgrade(site, before, held, follower):
    _, _, kind = FOLLOWERS[follower]
    changes, copy = held.copies[follower].poll(site)
    assert before.history.describe(changes) == changes_of(kind, UNSEEN, UPGRADED)
    assert copy.records == copy.fresh_records(site)


@pytest.mark.parametrize("follower", FOLLOWERS)
def test_client_that_was_up_to_date_gets_only_what_came_after_the_upgrade(site, before, follower):
    _, _, kind = FOLLOWERS[follower]
    changes, _ = before.last_copies[follower].poll(site)
    assert before.history.describe(changes) == changes_of(kind, UPGRADED)


def test_unchanged_poll_is_still_a_304(site, held):
    etag = held.copies["stranger"].etag
    response = site.client("demo2").get(f"{ARTICLES}?_since={etag}", headers={"If-None-Match": etag})
    assert response.status_code == 304


def test_cursor_from_before_a_purge_is_still_refused(site, before):
    assert site.client().get(f"{VIDEOS}?_since={before.purged_cursor}").status_code == 410


def test_access_gained_after_the_upgrade_reaches_an_old_cursor(site, held):
    joining = f"SELECT id, {CLUB} FROM auth_user WHERE username = 'joiner'"
    site.project.sql(f"INSERT INTO auth_user_groups (user_id, group_id) {joining}")
    replica = Replica(site.client("joiner"), ARTICLES)
    replica.cursor = held.joiner.etag
    replica.assert_exact()
    assert f"{SEEN} granted" in {record["title"] for record in replica.records.values()}


def test_record_etags_still_guard_writes(site, held):
    def patch(title, etag):
        return site.client("editor").patch(article_url(title), json={"data": {"rating": 2}}, headers={"If-Match": etag})

    assert patch("stale", held.stale_etag).status_code == 412
    assert patch("current", held.current_etag).status_code == 200
    assert patch("current", held.current_etag).status_code == 412


@pytest.mark.parametrize("name", WALKS)
def test_page_token_goes_on_where_it_was(site, held, name):
    half = held.walks[name]
    follower, _ = WALKS[name]
    changes, _ = held.copies[follower].poll(site)
    left_to_the_next_poll = {change["id"] for change in changes}
    expected = [record for record in half.rest if record["id"] not in left_to_the_next_poll]
    pages = walk(site.client(half.user), half.next_page)
    assert expected
    assert records_of(pages) == expected
    assert {page.headers["ETag"] for page in pages} == {half.etag}


def test_collection_delete_goes_on_and_spares_what_came_later(site, held):
    sweeper = site.client("sweeper")
    put_article(sweeper, "swept too late")
    pages = walk(sweeper, path_of(held.first_sweep.headers["Next-Page"]), "DELETE")
    assert sorted(record["id"] for record in records_of([held.first_sweep, *pages])) == sorted(held.to_sweep)
    assert [record["title"] for record in sweeper.get(ARTICLES).json()["data"]] == ["swept too late"]


def test_python_feed_goes_on_from_its_cursors(site, before):
    first = before.feed_pages["first"]
    rest = before.feed_pages["rest"]
    code = f"print(json.dumps([read({first['cursor']!r}), read({rest['cursor']!r})]))"
    from_half_way, from_the_end = json.loads(site.project.run(READ_FEED + code))
    assert before.history.describe(from_the_end["changes"]) == changes_of(OWN, UNSEEN, UPGRADED)
    changed = {change["id"] for change in from_the_end["changes"]}
    unchanged = [change for change in rest["changes"] if change["id"] not in changed]
    assert from_half_way["changes"] == unchanged + from_the_end["changes"]


def test_soft_deleted_row_can_be_restored(site, held):
    code = "from example_project.library.models import Article; Article.all_objects.get(title='restored').restore()"
    site.project.run(code)
    [record], _ = held.restorer.poll(site)
    assert record == held.to_restore | {"last_modified": record["last_modified"]}


def test_collection_stream_resumes_from_its_last_event(site, before, held):
    client = site.client("demo")
    with events(site, f"{ARTICLES}/stream", client=client, Last_Event_ID=held.articles_event.id) as stream:
        event = next(stream)
    assert event.name == "changes"
    assert before.history.describe(event.data["data"]) == changes_of(OWN, UNSEEN, UPGRADED)


def test_state_stream_resumes_and_names_the_key_that_was_removed(site, held):
    client = site.client("demo")
    with events(site, "/api/state/stream", client=client, Last_Event_ID=held.state_event.id) as stream:
        caught_up = next(stream)
        browser = browser_with(site, held.cookies)
        queue = ["7"]
        queued = browser.post("/player", json={"queue": queue})
        if queued.status_code == 404:  # Later releases' examples have an action for it.
            queue = [*held.state_event.data["queue"]["items"], "7"]
            queued = browser.post("/api/actions/add_to_queue", json={"item_id": "7"})
        queued.raise_for_status()
        live = next(stream)
    assert caught_up.name == "state_update"
    assert caught_up.data["playback"] == held.state_event.data["playback"] | {"note": None, "status": "playing"}
    assert live.data == {"queue": {"items": queue}}


@pytest.mark.parametrize("earned_by", ["password", "token", "session"])
def test_ticket_still_opens_its_users_stream(site, held, earned_by):
    with events(site, f"{ARTICLES}/stream?ticket={held.tickets[earned_by]}", client=site.client()) as stream:
        assert f"{UPGRADED} created" in [record.get("title") for record in next(stream).data["data"]]


def test_session_and_bearer_token_still_log_in(site, held):
    url = article_url(f"{SEEN} created")
    assert site.client().get(url).status_code == 401
    assert site.client(cookies=held.cookies).get(url).status_code == 200
    assert site.client(headers={"Authorization": "Bearer demo-token"}).get(url).status_code == 200


def test_icar_token_brings_exactly_what_changed(site, held):
    resources, _ = pull_all(site.client("demo"), held.icar_token)
    found = [(item.get("name", item["meta"]["sourceId"]), item["meta"].get("isDeleted", False)) for item in resources]
    expected = [
        (f"{name}-{what}", what == "deleted")
        for name in (UNSEEN, UPGRADED)
        for what in ("created", "deleted", "renamed")
    ]
    assert sorted(found) == sorted(expected)


def test_icar_token_from_half_way_completes_the_copy(site, held):
    def copy_of(resources):
        latest = {item["meta"]["sourceId"]: item for item in resources}
        return {key: item for key, item in latest.items() if not item["meta"].get("isDeleted")}

    client = site.client("demo")
    rest, _ = pull_all(client, held.icar_early_token)
    everything, _ = pull_all(client)
    assert copy_of(held.icar_first_page + rest) == copy_of(everything)
    assert [item for item in rest if item in held.icar_first_page] == []


def test_icar_push_that_is_sent_again_changes_nothing(site):
    assert push(site.client("demo"), resource(f"{SEEN}-created"))["unchanged"] == 1


def test_podcast_events_go_on_from_since_and_from_the_devices_cursor(site, held):
    client = site.client("demo", follow_redirects=True)
    for path in (f"{EVENTS}?since={held.events_since}", DEVICE_EVENTS):
        reply = client.get(path).raise_for_status().json()
        assert reply["since"] == held.events_since
        assert [event["episode"] for event in reply["events"]] == episodes_of(UNSEEN, UPGRADED)


def test_prepared_podcast_response_keeps_its_window(site, held):
    reply = site.client("demo").get(held.prepared_events).raise_for_status().json()
    assert [event["episode"] for event in reply["events"]] == episodes_of(SEEN)


def test_podcast_app_goes_on_with_its_login_cookie(site, held):
    path = f"{EPISODES}?since={held.episodes_since}"
    assert site.client().get(path).status_code == 401
    reply = site.client(cookies=held.podcast_cookies).get(path).raise_for_status().json()
    assert [action["episode"] for action in reply["actions"]] == episodes_of(UNSEEN, UPGRADED)


def test_podcast_upload_that_is_sent_again_is_skipped(site):
    client = site.client("demo", follow_redirects=True)
    client.post(EVENTS, json={"events": list(map(podcast_event, episodes_of(SEEN)))}).raise_for_status()
    stored = client.get(f"{EVENTS}?since=0").json()["events"]
    assert [event["episode"] for event in stored] == episodes_of(SEEN, UNSEEN, UPGRADED)


def test_admin_lists_and_forms_open_with_the_old_session(site, held):
    browser = site.client(cookies=held.admin_cookies)
    index = browser.get("/admin/").raise_for_status().text
    lists = set(re.findall(r'href="(/admin/\w+/\w+/)"', index))
    opened = set()
    for path in lists:
        page = browser.get(path).raise_for_status().text
        for form in re.findall(rf'href="({path}[^"/]+/change/)', page)[:1]:
            browser.get(form).raise_for_status()
            opened.add(path)
    assert opened >= {f"/admin/{model}/" for model in ("library/article", "library/video", "farm/animal")}
    assert f"{UNSEEN} deleted" in browser.get("/admin/library/article/?show=deleted").text


@pytest.mark.parametrize("path", ["/", "/api/schema", "/.well-known/fieldspace.json", "/v1/"])
def test_the_projects_other_pages_open(site, path):
    assert site.client().get(path).status_code == 200
