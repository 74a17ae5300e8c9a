"""Clients that use nothing but HTTP, so that they are the same before and after an upgrade."""

from dataclasses import dataclass

import httpx

from tests.upgrade.history import FOLLOWERS


def path_of(url):
    """Each server has a port of its own."""
    return httpx.URL(url).raw_path.decode()


def walk(client, path, method="GET"):
    """The response for each page."""
    pages = [client.request(method, path)]
    while "Next-Page" in pages[-1].headers:
        pages.append(client.request(method, path_of(pages[-1].headers["Next-Page"])))
    assert pages[-1].status_code == 200, pages[-1].text
    return pages


def records_of(pages):
    return [record for page in pages for record in page.json()["data"]]


@dataclass(frozen=True)
class Copy:
    """A follower's records, and the ETag that they stand at. Unlike `Replica`, it takes a 410 as a failure."""

    user: str | None
    path: str
    records: dict
    etag: str

    @classmethod
    def download(cls, site, user, path):
        _, copy = cls(user, path, {}, "0").poll(site)
        return copy

    def poll(self, site):
        """The changes, and the copy that they make."""
        pages = walk(site.client(self.user), f"{self.path}?_since={self.etag}")
        changes = records_of(pages)
        records = dict(self.records)
        for change in changes:
            if change.get("deleted"):
                records.pop(change["id"], None)
            else:
                records[change["id"]] = change
        return changes, Copy(self.user, self.path, records, pages[-1].headers["ETag"])

    def fresh_records(self, site):
        pages = walk(site.client(self.user), f"{self.path}?_limit=1000")
        return {record["id"]: record for record in records_of(pages)}


def download_copies(site):
    return {name: Copy.download(site, user, path) for name, (user, path, _) in FOLLOWERS.items()}


def pull(client, token=None, limit=1000):
    """One page of an ICAR dataset, and the next token."""
    parameters = {"limit": limit}
    if token:
        parameters["since"] = token
    response = client.get("/datasets/everything/changes", params=parameters).raise_for_status()
    assert "icar-full-sync" not in response.headers
    _, *resources, continuation = response.json()
    return resources, continuation["token"]


def pull_all(client, token=None):
    resources = []
    while True:
        page, token = pull(client, token)
        if not page:
            return resources, token
        resources += page


def log_in(site, user):
    """A browser's cookies."""
    browser = site.client()
    browser.get("/login")
    form = {"username": user, "password": "fieldspace", "csrfmiddlewaretoken": browser.cookies["csrftoken"]}
    assert browser.post("/login", data=form).status_code == 302
    return dict(browser.cookies)


def browser_with(site, cookies):
    return site.client(cookies=cookies, headers={"X-CSRFToken": cookies["csrftoken"]})
