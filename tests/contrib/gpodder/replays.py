"""The requests that AntennaPod and Kasts make, and what each does with the replies.

A sync is a generator that pauses between requests, so that a test can interleave two devices.
Cookies are kept in a real jar, which honours their paths.
"""

import json
import time
from urllib.parse import unquote

ACTIONS_AT_A_TIME = 30


class Replay:
    def __init__(self, http, user, device):
        self.http = http
        self.user = user
        self.device = device
        self.feeds = set()
        self.added = set()
        self.removed = set()
        #: The newest play of each episode, as its time and position.
        self.plays = {}
        self.unsent = []
        #: Every action that was downloaded, in order.
        self.heard = []
        self.since = {"subscriptions": 0, "episodes": 0}

    @property
    def podcasts(self):
        return {unquote(url) for url in self.feeds}

    def subscribe(self, url):
        self.feeds.add(url)
        self.removed.discard(url)
        self.added.add(url)

    def unsubscribe(self, url):
        self.feeds.remove(url)
        self.added.discard(url)
        self.removed.add(url)

    def play(self, action):
        self.unsent.append(action)
        self.note_play(action)

    def note_play(self, action):
        play = (action["timestamp"], action["position"])
        self.plays[action["episode"]] = max(play, self.plays.get(action["episode"], play))

    def sync_now(self):
        for _ in self.sync():
            pass

    def call(self, method, path, body=None, **options):
        content = b"" if body is None else json.dumps(body).encode()
        response = self.send(method, f"/api/2/{path}", content, **options)
        assert response.status_code == 200, (method, path, response.text)
        return response.json() if response.content else None

    def subscriptions_path(self, device=None):
        return f"subscriptions/{self.user}/{device or self.device}.json"

    def download_subscriptions(self):
        return self.call("GET", f"{self.subscriptions_path()}?since={self.since['subscriptions']}")

    def upload_subscriptions(self):
        reply = self.call(
            "POST", self.subscriptions_path(), {"add": sorted(self.added), "remove": sorted(self.removed)}
        )
        assert all(len(pair) == 2 for pair in reply["update_urls"])
        self.added = set()
        self.removed = set()
        return reply

    def download_actions(self, query=""):
        reply = self.call("GET", f"episodes/{self.user}.json?since={self.since['episodes']}{query}")
        self.heard += reply["actions"]
        for action in reply["actions"]:
            self.note_play(action)
        self.keep("episodes", reply)
        return reply

    def upload_actions(self, device):
        """Gives each reply."""
        for start in range(0, len(self.unsent), ACTIONS_AT_A_TIME):
            actions = [{**action, "device": device} for action in self.unsent[start : start + ACTIONS_AT_A_TIME]]
            yield self.call("POST", f"episodes/{self.user}.json", actions)
        self.unsent = []


class AntennaPod(Replay):
    """Sends its password only to log in, answers no challenge, and keeps cookies in memory."""

    def send(self, method, url, content, password=None):
        headers = {"User-Agent": "AntennaPod/3.7.0", "Content-Type": "application/json; charset=utf-8"}
        if password is None:
            return self.http.request(method, url, content=content, headers=headers)
        headers["Content-Type"] = "plain/text; charset=utf-8"
        return self.http.request(method, url, content=content, headers=headers, auth=(self.user, password))

    def keep(self, feed, reply):
        assert reply["timestamp"] != 0, "It would upload every played episode again."
        self.since[feed] = reply["timestamp"]

    def log_in(self):
        self.call("POST", f"auth/{self.user}/login.json", password="fieldspace")

    def restart(self):
        self.http.cookies.clear()

    def set_up(self):
        self.log_in()
        for device in self.call("GET", f"devices/{self.user}.json"):
            assert [type(device[name]) for name in ("id", "caption", "type", "subscriptions")] == [str, str, str, int]
        self.call("POST", f"devices/{self.user}/{self.device}.json", {"caption": "Téléphone", "type": "mobile"})

    def sync(self):
        self.log_in()
        yield
        reply = self.download_subscriptions()
        if self.since["subscriptions"] == 0:
            self.added = self.feeds - set(reply["add"])
        self.feeds |= {url for url in reply["add"] if unquote(url) not in self.podcasts and url not in self.removed}
        self.feeds -= set(reply["remove"]) - self.added
        yield
        if self.added or self.removed:
            reply = self.upload_subscriptions()
            yield
        self.keep("subscriptions", reply)
        self.download_actions()
        yield
        for reply in self.upload_actions(self.device):
            self.keep("episodes", reply)
            yield


class Kasts(Replay):
    """Sends its password every time, labels JSON as a form, and holds a timestamp in 31 bits."""

    def send(self, method, url, content):
        headers = {"User-Agent": "Kasts/25.08", "Content-Type": "application/x-www-form-urlencoded"}
        return self.http.request(method, url, content=content, headers=headers, auth=(self.user, "fieldspace"))

    def keep(self, feed, reply):
        if to_int(reply["timestamp"]) > 1:
            self.since[feed] = to_int(reply["timestamp"]) + 1

    def restart(self):
        self.http.cookies.clear()

    def set_up(self):
        """With the dialog that links all devices accepted."""
        self.call("GET", f"devices/{self.user}.json")
        self.call("POST", f"devices/{self.user}/{self.device}.json", {"caption": "Kasts", "type": "laptop"})
        groups = self.call("GET", f"sync-devices/{self.user}.json")
        devices = [*groups["not-synchronized"], *(name for group in groups["synchronized"] for name in group)]
        self.call("POST", f"sync-devices/{self.user}.json", {"synchronize": [devices], "stop-synchronize": []})
        union = []
        for device in devices:
            union += map(unquote, self.call("GET", f"{self.subscriptions_path(device)}?since=0")["add"])
        for device in devices:
            self.call("POST", self.subscriptions_path(device), {"add": union, "remove": []})

    def log_out(self):
        self.call("POST", f"auth/{self.user}/logout.json")

    def sync(self):
        if self.since["subscriptions"] == 0:
            self.added = set(self.feeds)
        reply = self.download_subscriptions()
        # It applies these even where they go against the changes that it is about to upload.
        self.feeds |= set(map(unquote, reply["add"])) - self.podcasts
        gone = set(map(unquote, reply["remove"]))
        self.feeds = {url for url in self.feeds if unquote(url) not in gone}
        self.keep("subscriptions", reply)
        yield
        if self.added or self.removed:
            self.keep("subscriptions", self.upload_subscriptions())
            yield
        for _ in range(5):
            reply = self.download_actions(f"&aggregated={json.dumps(self.since['episodes'] == 0)}")
            yield
            if to_int(reply["timestamp"]) > time.time() - 10 or not reply["actions"]:
                break
        else:
            raise AssertionError("Kasts would go on asking for episode actions.")
        for reply in self.upload_actions(""):
            self.keep("episodes", reply)
            yield

    def push(self):
        """Its quick sync only uploads, and its timestamps do not become ``since``."""
        if self.added or self.removed:
            self.upload_subscriptions()
        list(self.upload_actions(""))


def to_int(number):
    """As Qt reads a JSON number."""
    return number if -(2**31) <= number < 2**31 else 0
