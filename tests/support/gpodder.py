"""A podcast app, and the events that it sends."""

import base64
import json

from django.test import Client

FEED = "https://example.org/feed.xml"


def event(number=0, **fields):
    """A valid event. A field given as ``...`` is left out."""
    defaults = {
        "action": "download",
        "timestamp": "2026-01-21T10:30:00Z",
        "podcast": FEED,
        "episode": f"https://example.org/{number}.mp3",
    }
    return {name: value for name, value in (defaults | fields).items() if value is not ...}


def basic(name, password="secret"):
    return "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()


def body(response):
    assert response.status_code == 200, response.content
    return json.loads(response.getvalue())


class App(Client):
    """A podcast app that sends its password with every request."""

    def __init__(self, name, agent="Pod/1.0", key=None):
        headers = {"Authorization": basic(name), "User-Agent": agent} | ({"X-Client-Key": key} if key else {})
        super().__init__(headers=headers)
        self.name = name
        self.root, self.events, self.episodes = f"/user/{name}", f"/user/{name}/events", f"/api/2/episodes/{name}.json"

    def send(self, events, **options):
        return self.post(self.events, json.dumps({"events": events}), "application/json", **options)

    def upload(self, *events):
        response = self.send(events)
        assert (response.status_code, response.content) == (204, b"")

    def follow(self, url):
        response = self.get(url)
        return body(self.get(response["Location"]) if response.status_code == 303 else response)

    def since(self, timestamp=0):
        return self.follow(f"{self.events}?since={timestamp}")

    def device(self, name, query=""):
        return self.follow(f"{self.root}/device/{name}/events{query}")

    def send_actions(self, *actions, **options):
        return self.post(self.episodes, json.dumps(actions), "application/x-www-form-urlencoded", **options)

    def actions(self, **query):
        return body(self.get(self.episodes, query))

    def subscribe(self, *urls, remove=(), device="phone"):
        changes = json.dumps({"add": urls, "remove": remove})
        return self.post(f"/api/2/subscriptions/{self.name}/{device}.json", changes, "application/json")

    def changes(self, since=0):
        return body(self.get(f"/api/2/subscriptions/{self.name}/phone.json", {"since": since}))
