"""What offline clients hold of a release goes on: sync cursors, receipts, its client, and that client's store."""

import os
import subprocess
from types import SimpleNamespace

import pytest

from tests.support.browsers import Chromium
from tests.support.releases import RELEASES, Project, extract
from tests.support.servers import ROOT, free_port, required, scratch_database

pytestmark = pytest.mark.slow

CLIENT = "django_fieldspace/static/django_fieldspace/client"
SAMPLES = """
from example_project.board import samples as board
from example_project.library import samples as library

library.load()
board.load()
print(Token.objects.get_or_create(user=User.objects.get(username="demo"))[0].key)
"""
SYNC = "/api/sync?collections=projects,tasks"

CONNECT = """
const { connect } = await import("/static/django_fieldspace/client/index.js");
const send = async (url, init) => {
  if (localStorage.offline) throw new TypeError("Offline");
  const response = await fetch(url, init);
  if (!window.losesReplies || init.method === "GET") return response;
  localStorage.offline = 1;
  throw new TypeError("The reply was lost.");
};
const headers = { Authorization: `Basic ${btoa("demo:fieldspace")}` };
window.db = await connect({ url: "/api", collections: ["tasks", "videos"], headers, fetch: send, ...arguments[0] });
[window.tasks, window.videos] = [db.collection("tasks"), db.collection("videos")];
"""
EDIT = """
const [title] = arguments;
const [task] = tasks.all();
await tasks.update(task.id, { title: "" });
await db.settled();
window.losesReplies = true;
const video = await videos.create({ title });
while (!localStorage.offline) await new Promise((wake) => setTimeout(wake, 10));
await videos.update(video.id, { duration: 7 });
await tasks.create({ project: task.project, title, attachment: new File(["Queued"], "queued.txt") });
return [tasks.all().length, videos.all().length];
"""


def load(window, port, **options):
    """Open a page afresh, with the client of the package that is being served."""
    window.execute_cdp_cmd("Network.clearBrowserCache", {})
    window.get(f"http://127.0.0.1:{port}/admin/login/")
    window.run(CONNECT, options)


def push(site, key, project):
    create = {"method": "POST", "path": "/api/tasks", "body": {"data": {"project": project, "title": key}}}
    body = {"atomic": True, "requests": [create]}
    return site.client("demo").post("/api/batch", json=body, headers={"Idempotency-Key": key}).raise_for_status()


@pytest.fixture(scope="module", params=RELEASES[1:])  # The first has neither sync nor a client.
def release(request):
    return request.param


@pytest.fixture(scope="module")
def upgrade(release, tmp_path_factory):
    """Two browsers and a plain client use the release. Today's package then takes over its database and address."""
    folder = tmp_path_factory.mktemp("release")
    port = free_port()
    with scratch_database(folder) as url, Chromium() as without_user, Chromium() as with_user:
        released = Project.of_release(release, folder, url)
        released.manage("migrate")
        token = released.run(SAMPLES).strip()
        released.sql("UPDATE auth_user SET is_staff = TRUE WHERE username = 'demo'")
        windows = {"without user": without_user, "with user": with_user}
        with released.serve(port) as old:
            counts = {}
            for name, window in windows.items():
                load(window, port, stream=False, pollSeconds=3600)
                counts[name] = window.run(EDIT, name)
                window.get("about:blank")
            synced = old.client("demo").get(SYNC).json()
            project = synced["data"]["projects"]["changes"][0]["id"]
            answer = push(old, "before", project).json()
        upgraded = released.on_todays_package()
        upgraded.manage("migrate")
        with upgraded.serve(port) as new, released.serve() as old:
            yield SimpleNamespace(
                new=new,
                old=old,
                token=token,
                windows=windows,
                counts=counts,
                synced=synced,
                project=project,
                answer=answer,
            )


def test_cursor_goes_on_without_a_reset(upgrade):
    page = upgrade.new.client("demo").get(f"{SYNC}&cursor={upgrade.synced['meta']['cursor']}").json()
    assert list(page["data"]) == ["tasks"]
    assert not page["data"]["tasks"]["reset"]
    assert page["data"]["tasks"]["changes"][0]["title"] == "before"
    assert upgrade.old.client("demo").get(f"{SYNC}&cursor={page['meta']['cursor']}").status_code == 200


def test_receipts_are_replayed_by_either_server(upgrade):
    again = push(upgrade.new, "before", upgrade.project)
    assert (again.headers["Idempotent-Replayed"], again.json()) == ("true", upgrade.answer)
    for first, second in ((upgrade.new, upgrade.old), (upgrade.old, upgrade.new)):
        key = f"on-{first.port}"
        assert push(first, key, upgrade.project).json() == push(second, key, upgrade.project).json()


@pytest.mark.parametrize("name", ["without user", "with user"])
def test_store_opens_whole_in_todays_client(upgrade, name):
    window = upgrade.windows[name]
    http = upgrade.new.client("demo")
    options = {"user": http.get(SYNC).json()["meta"]["user"]} if name == "with user" else {}
    load(window, upgrade.new.port, **options)
    assert window.run("return [tasks.all().length, videos.all().length]") == upgrade.counts[name]
    states = window.run("return db.outbox.list().map(({ state }) => state)")
    assert states == ["rejected", "waiting", "waiting", "waiting"]

    window.run("delete localStorage.offline; await db.settled()")
    [video] = http.get("/api/videos", params={"title": name}).json()["data"]
    [task] = http.get("/api/tasks", params={"title": name}).json()["data"]
    assert (video["duration"], http.get(task["attachment"]).text) == (7, "Queued")
    assert window.run("return [videos.get(arguments[0]), db.outbox.list().length]", video["id"]) == [video, 1]
    window.get("about:blank")


def run_suites(folder, client, site, token, *suites):
    (folder / "node_modules").mkdir()
    (folder / "node_modules" / "django-fieldspace").symlink_to(client)
    environment = os.environ | {"SERVER": f"http://127.0.0.1:{site.port}", "TOKEN": token}
    for suite in suites:
        command = [required("node"), "--test-reporter=tap", f"{suite}.test.js"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "# pass 0" not in done.stdout


def test_releases_client_passes_its_own_tests_against_todays_server(upgrade, release, tmp_path):
    extract(release, tmp_path, "tests/client", CLIENT)
    run_suites(tmp_path / "tests" / "client", tmp_path / CLIENT, upgrade.new, upgrade.token, "editing", "connection")


def test_todays_client_passes_the_releases_tests_against_its_server(upgrade, release, tmp_path):
    extract(release, tmp_path, "tests/client")
    run_suites(tmp_path / "tests" / "client", ROOT / CLIENT, upgrade.old, upgrade.token, "editing", "connection")
