"""Everything that clients get from a release and keep: cursors, tokens, tickets and cookies."""

from dataclasses import dataclass

from tests.support.streams import events
from tests.upgrade.clients import (
    Copy,
    browser_with,
    download_copies,
    log_in,
    path_of,
    pull,
    pull_all,
    records_of,
    walk,
)
from tests.upgrade.history import ARTICLES, EVENTS, FOLLOWERS, article_url, put_article

EPISODES = "/api/2/episodes/demo.json"
DEVICE_EVENTS = "/user/demo/device/laptop/events"

#: Each walk's follower and first query.
WALKS = {
    "plain": ("owner", "_limit=20"),
    "by number": ("unscoped", "per_page=50"),
    "sorted by text": ("owner", "_sort=title&_limit=20"),
    "sorted by a time with nulls": ("unscoped", "sort=-published_at,title&_limit=40"),
    "filtered and projected": ("unscoped", "category=music&min_duration=60&q=a&_fields=title&_limit=10"),
    "in a first poll": ("owner", "_since=0&_limit=20"),
    "in a poll with tombstones": ("shared with a user", "_since=1&_sort=last_modified&_limit=2"),
    "on the Kinto mount": ("kinto", "_sort=-title&_limit=20"),
    "in a poll on the Kinto mount": ("kinto", "_since=1&_limit=20"),
}

READ_FEED = """
import json

from django.contrib.auth.models import User

from django_fieldspace.feed import Audience, Feed
from example_project.library.models import Article

feed = Feed(Article, Audience([User.objects.get(username="demo")]))


def read(cursor, limit=1000):
    page = feed.changes(after=cursor, limit=limit)
    changes = [
        {"id": str(change.id), "deleted": change.deleted, "title": change.row and change.row.title}
        for change in page.changes
    ]
    return {"cursor": page.cursor, "changes": changes}
"""


@dataclass(frozen=True)
class HalfWalk:
    user: str | None
    next_page: str
    etag: str
    #: What the release itself gave for the remaining pages.
    rest: list

    @classmethod
    def begin(cls, site, follower, query):
        user, path, _ = FOLLOWERS[follower]
        pages = walk(site.client(user), f"{path}?{query}")
        half = len(pages) // 2
        assert half > 0, f"{query} gives only one page."
        next_page = path_of(pages[half - 1].headers["Next-Page"])
        return cls(user, next_page, pages[0].headers["ETag"], records_of(pages[half:]))


class Holdings:
    def __init__(self, site):
        self._write_records(site)
        self.copies = download_copies(site)
        self.joiner = Copy.download(site, "joiner", ARTICLES)
        self.walks = {name: HalfWalk.begin(site, follower, query) for name, (follower, query) in WALKS.items()}
        self._open_streams(site)
        self._log_in(site)
        self._pull_icar(site)
        self._download_podcast_events(site)

    def _write_records(self, site):
        """Each of these users belongs to one test, which can therefore write."""
        editor = site.client("editor")
        self.current_etag = put_article(editor, "current").headers["ETag"]
        self.stale_etag = put_article(editor, "stale").headers["ETag"]
        editor.patch(article_url("stale"), json={"data": {"rating": 1}}).raise_for_status()

        sweeper = site.client("sweeper")
        self.to_sweep = [put_article(sweeper, f"swept {number}").json()["data"]["id"] for number in range(7)]
        self.first_sweep = sweeper.delete(f"{ARTICLES}?like_title=swept&_limit=2").raise_for_status()

        restorer = site.client("restorer")
        self.to_restore = put_article(restorer, "restored").json()["data"]
        restorer.delete(article_url("restored")).raise_for_status()
        self.restorer = Copy.download(site, "restorer", ARTICLES)

    def _open_streams(self, site):
        client = site.client("demo")
        with events(site, f"{ARTICLES}/stream", client=client) as stream:
            self.articles_event = next(stream)
        with events(site, "/api/state/stream", client=client) as stream:
            self.state_event = next(stream)

    def _log_in(self, site):
        self.cookies = log_in(site, "demo")
        self.admin_cookies = log_in(site, "admin")
        callers = {
            "password": site.client("demo"),
            "token": site.client(headers={"Authorization": "Bearer demo-token"}),
            "session": browser_with(site, self.cookies),
        }
        self.tickets = {
            name: caller.post("/api/ticket").raise_for_status().json()["data"]["ticket"]
            for name, caller in callers.items()
        }

    def _pull_icar(self, site):
        client = site.client("demo")
        self.icar_first_page, self.icar_early_token = pull(client, limit=7)
        _, self.icar_token = pull_all(client)

    def _download_podcast_events(self, site):
        client = site.client("demo", follow_redirects=True)
        self.events_since = client.get(f"{EVENTS}?since=0").json()["timestamp"]
        assert client.get(DEVICE_EVENTS).json()["timestamp"] == self.events_since
        self.prepared_events = path_of(site.client("demo").get(f"{EVENTS}?since=0").headers["Location"])
        self.episodes_since = client.get(EPISODES).json()["timestamp"]
        self.podcast_cookies = dict(client.cookies)
