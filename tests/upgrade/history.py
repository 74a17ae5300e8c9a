"""What is written to the example project, in rounds, and what each round means to each client.

Each round has rows of its own, named after it. So what a client has yet to hear of is known exactly.
"""

import json
import uuid

ARTICLES = "/api/articles"
VIDEOS = "/api/videos"
KINTO_ARTICLES = "/v1/buckets/default/collections/articles/records"
EVENTS = "/user/demo/events"

#: The clients take their cursors after the first round. The package is upgraded after the second.
SEEN = "seen"
UNSEEN = "unseen"
UPGRADED = "upgraded"
ROUNDS = (SEEN, UNSEEN, UPGRADED)

#: Keys that raw SQL and `permissions` can name.
FRIEND = 101
CLUB = 201
SHARED = {"read": [f"user:{FRIEND}", f"group:{CLUB}"]}

SET_UP = f"""
from datetime import timedelta

from django.contrib.auth.models import Group, User
from django.core.management import call_command
from rest_framework.authtoken.models import Token

from django_fieldspace import feed, state
from example_project.farm import samples as farm_samples
from example_project.library import samples
from example_project.library.models import Video

call_command("migrate", verbosity=0)
samples.load()
farm_samples.load()
state.update("playback", {{"note": "to be removed"}})
Token.objects.create(user=User.objects.get(username="demo"), key="demo-token")
User.objects.create_user("friend", password="fieldspace", pk={FRIEND})
for name in ("member", "joiner", "editor", "sweeper", "restorer"):
    User.objects.create_user(name, password="fieldspace")
Group.objects.create(name="club", pk={CLUB}).user_set.add(User.objects.get(username="member"))

print(feed.status(Video).head)
Video.objects.latest("pk").hard_delete()
feed.purge(Video, timedelta(0))
"""

#: For each kind of client: the rows that one round sends it, and those that it takes away.
OWN = (
    ["created", "edited", "sql-edited", "granted", "sql-granted", "revoked"],
    ["deleted", "sql-deleted"],
)
THROUGH_GRANTS = (["edited", "granted", "sql-granted"], ["revoked", "deleted", "sql-deleted"])
PUBLIC = (["created", "edited", "sql-edited", "sql-created"], ["deleted", "sql-deleted"])

#: Each follower's user, collection and kind.
FOLLOWERS = {
    "owner": ("demo", ARTICLES, OWN),
    "shared with a user": ("friend", ARTICLES, THROUGH_GRANTS),
    "shared with a group": ("member", ARTICLES, THROUGH_GRANTS),
    "stranger": ("demo2", ARTICLES, ([], [])),
    "unscoped": (None, VIDEOS, PUBLIC),
    "kinto": ("demo", KINTO_ARTICLES, OWN),
}


def article_url(title):
    return f"{ARTICLES}/{uuid.uuid5(uuid.NAMESPACE_URL, title)}"


def put_article(client, title, **more):
    return client.put(article_url(title), json={"data": {"title": title}, **more}).raise_for_status()


def resource(source_id, **meta):
    return {
        "resourceType": "icarAnimalCoreResource",
        "location": {"scheme": "fi.herd-id", "id": "990000001"},
        "meta": {"source": "com.example.barn", "sourceId": source_id, **meta},
    }


def push(client, *resources):
    response = client.post("/datasets/inbox/resources", json=[{"id": "@context"}, *resources])
    return response.raise_for_status().json()


def podcast_event(episode):
    return {
        "action": "download",
        "timestamp": "2026-01-21T10:30:00Z",
        "device": "phone",
        "podcast": "https://example.org/feed.xml",
        "episode": episode,
    }


def episodes_of(*rounds):
    return [f"{name}-{number}.mp3" for name in rounds for number in range(3)]


def changes_of(kind, *rounds):
    """What these rounds must send, in the form of `History.describe()`."""
    sent, taken = kind
    records = [f"{name} {row}" for name in rounds for row in sent]
    tombstones = [f"{name} {row} is gone" for name in rounds for row in taken]
    return sorted(records + tombstones)


class History:
    def __init__(self, site):
        """Make the rows that the rounds will change."""
        #: The title of each record that was made here, by id. A tombstone has no other name.
        self.titles = {}
        self.video_urls = {}
        owner = site.client("demo")
        for name in ROUNDS:
            for row in ("edited", "revoked", "deleted", "sql-deleted"):
                self._remember(put_article(owner, f"{name} {row}", permissions=SHARED))
            for row in ("sql-edited", "granted", "sql-granted"):
                self._remember(put_article(owner, f"{name} {row}"))
            for row in ("edited", "sql-edited", "deleted", "sql-deleted"):
                self._post_video(site, f"{name} {row}")
            push(owner, resource(f"{name}-deleted"))

    def describe(self, changes):
        """Sorted, and with any repeats."""
        described = []
        for change in changes:
            if change.get("deleted"):
                described.append(f"{self.titles.get(change['id'], change['id'])} is gone")
            else:
                described.append(change["title"])
        return sorted(described)

    def write_round(self, site, name):
        self._write_articles(site, name)
        self._write_videos(site, name)
        owner = site.client("demo")
        push(owner, resource(f"{name}-created"), resource(f"{name}-deleted", isDeleted=True))
        ear_tag = f"FI990000001{ROUNDS.index(name) + 1:03}"
        site.project.sql(f"UPDATE farm_animal SET name = '{name}-renamed' WHERE ear_tag = '{ear_tag}'")
        owner.post(EVENTS, json={"events": list(map(podcast_event, episodes_of(name)))}).raise_for_status()

    def _write_articles(self, site, name):
        owner = site.client("demo")
        self._remember(put_article(owner, f"{name} created"))
        owner.patch(article_url(f"{name} edited"), json={"data": {"rating": 5}}).raise_for_status()
        owner.patch(article_url(f"{name} granted"), json={"permissions": SHARED}).raise_for_status()
        owner.patch(article_url(f"{name} revoked"), json={"permissions": {"read": []}}).raise_for_status()
        owner.delete(article_url(f"{name} deleted")).raise_for_status()
        sql = site.project.sql
        sql(f"UPDATE library_article SET rating = 4 WHERE title = '{name} sql-edited'")
        sql(f"UPDATE library_article SET sync_permissions = '{json.dumps(SHARED)}' WHERE title = '{name} sql-granted'")
        sql(f"DELETE FROM library_article WHERE title = '{name} sql-deleted'")

    def _write_videos(self, site, name):
        staff = site.client("admin")
        self._post_video(site, f"{name} created")
        staff.patch(self.video_urls[f"{name} edited"], json={"data": {"duration": 5}}).raise_for_status()
        staff.delete(self.video_urls[f"{name} deleted"]).raise_for_status()
        sql = site.project.sql
        sql(f"UPDATE library_video SET duration = 4 WHERE title = '{name} sql-edited'")
        sql(f"DELETE FROM library_video WHERE title = '{name} sql-deleted'")
        columns = "title, url, category, duration, featured"
        sql(f"INSERT INTO library_video ({columns}) VALUES ('{name} sql-created', '', '', 0, false)")

    def _post_video(self, site, title):
        response = site.client("admin").post(VIDEOS, json={"data": {"title": title}}).raise_for_status()
        self.video_urls[title] = f"{VIDEOS}/{self._remember(response)}"

    def _remember(self, response):
        record = response.json()["data"]
        self.titles[record["id"]] = record["title"]
        return record["id"]
