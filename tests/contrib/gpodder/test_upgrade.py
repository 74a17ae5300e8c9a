"""What a podcast app stored on a release, and the cursor and cookies that it holds, on today's package."""

import pytest

from tests.support.gpodder import FEED, event
from tests.support.releases import RELEASES, Project

pytestmark = pytest.mark.slow

EPISODES = "/api/2/episodes/demo.json"
SET_UP = """
from django.core.management import call_command

call_command("migrate", verbosity=0)
User.objects.create_user("demo", password="fieldspace")
"""


def episodes_in(response):
    return [action["episode"] for action in response.raise_for_status().json()["actions"]]


@pytest.mark.parametrize("release", RELEASES)
def test_an_app_goes_on_from_a_release(release, tmp_path, database_url):
    sent = [event(number, device="phone") for number in range(4)]
    released = Project.of_release(release, tmp_path, database_url)
    released.run(SET_UP)
    with released.serve() as site:
        app = site.client("demo")
        app.post(EPISODES, json=sent[:1]).raise_for_status()
        cursor = app.get(EPISODES).json()["timestamp"]
        site.client("demo").post(EPISODES, json=sent[1:2]).raise_for_status()

        upgraded = released.on_todays_package()
        upgraded.manage("migrate")
        site.client("demo").post(EPISODES, json=[{**sent[2], "device": "car"}]).raise_for_status()

    with upgraded.serve() as site:
        app = site.client(cookies=app.cookies)
        uploaded = app.post(EPISODES, json=sent[3:]).raise_for_status().json()["timestamp"]
        assert 1 < uploaded < 2**31
        assert (cursor > 2**31) == (release == RELEASES[0])  # Only the first gave milliseconds.
        later = [action["episode"] for action in sent[1:]]
        assert episodes_in(app.get(EPISODES, params={"since": uploaded})) == later
        download = app.get(EPISODES, params={"since": cursor})
        assert episodes_in(download) == later
        assert episodes_in(app.get(EPISODES, params={"since": download.json()["timestamp"] + 1})) == []

        client = site.client("demo")
        client.post("/api/2/subscriptions/demo/phone.json", json={"add": [FEED]}).raise_for_status()
        assert client.get("/api/2/devices/demo.json").json() == [
            {"id": name, "caption": name, "type": "other", "subscriptions": 1} for name in ("car", "phone")
        ]
