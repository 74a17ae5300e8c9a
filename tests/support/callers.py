"""A logged-in test client, and readers of its responses."""

import json

from django.contrib.auth.models import Group
from django.test import Client


class Caller(Client):
    """A test client that is logged in and sends records."""

    def __init__(self, user=None, **defaults):
        super().__init__(**defaults)
        self.user = user
        if user:
            self.force_login(user)

    def send(self, method, url, data=None, *, body=None, content_type="application/json", **headers):
        body = {"data": data} if data is not None else body
        raw = body if isinstance(body, bytes | str) else "" if body is None else json.dumps(body)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.generic(method, url, raw, content_type=content_type, headers=headers)

    def create(self, url, **data):
        response = self.send("POST", url, data)
        assert response.status_code == 201, response.content
        return response.json()["data"]

    def data(self, url):
        response = self.get(url)
        assert response.status_code == 200, response.content
        return response.json()["data"]

    def walk(self, url):
        """Every page's response, following Next-Page."""
        pages = []
        while url:
            pages.append(response := self.get(url))
            assert response.status_code == 200, response.content
            assert len(pages) < 500
            url = response.headers.get("Next-Page")
        return pages

    def everything(self, url):
        return [record for page in self.walk(url) for record in page.json()["data"]]

    def join(self, *teams):
        self.user.groups.set(Group.objects.get_or_create(name=team)[0] for team in teams)


def refusal(response, status):
    """The error in a response, which must have this status and the envelope."""
    assert response.status_code == status, response.content
    assert response["Content-Type"] == "application/json; charset=utf-8"
    assert list(response.json()) == ["error"]
    assert list(response.json()["error"]) == ["code", "message", "details"]
    return response.json()["error"]


def ids(records):
    return [record["id"] for record in records]
