"""A React and TypeScript page, built with Vite from the example's schema, in Chromium."""

import contextlib
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.browsers import Chromium
from tests.support.node import CLIENT, npm, run
from tests.support.servers import ROOT, free_port, required, running, wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

HERE = Path(__file__).parent
ATTACHMENT = "return (await fetch(document.querySelector('#attachment').href)).text()"


@pytest.fixture(scope="module")
def app(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("react")
    shutil.copytree(HERE, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py*", "node_modules"))
    npm(folder, "install", CLIENT)
    server.manage("fieldspace", "schema", "--output", folder / "src" / "schema.js")
    run(folder, required("npm"), "run", "build")
    return folder


@pytest.fixture(scope="module")
def window(server):
    """It is logged in on every port of the host."""
    with Chromium() as window:
        window.get(f"{server.url}/login")
        window.log_in("demo", "fieldspace")
        wait_until(lambda: window.get_cookie("sessionid"), 60, "the login")
        yield window


@contextlib.contextmanager
def visiting(window, server, app, mode):
    port = free_port()
    command = [app / "node_modules" / ".bin" / "vite", mode, "--host", "127.0.0.1", "--port", str(port), "--strictPort"]
    environment = os.environ | {"SERVER": server.url}
    with running(command, port, app / f"{mode}.log", cwd=app, env=environment, stdin=subprocess.PIPE):
        window.get(f"http://127.0.0.1:{port}/")
        window.shows("#connection", "live")
        yield


@contextlib.contextmanager
def editing(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))
    try:
        yield
    finally:
        file.write_text(text)


def reach_api(window, can):
    """The page itself stays within reach, as it would with a service worker."""
    window.execute_cdp_cmd("Network.enable", {})
    window.execute_cdp_cmd("Network.setBlockedURLs", {"urls": [] if can else ["*/api/*"]})


def test_page_works_offline_and_catches_up(window, server, app, tmp_path):
    api = server.client("demo2")
    [project] = api.get("/api/projects?name=Website").json()["data"]
    task = api.post("/api/tasks", json={"data": {"project": project["id"], "title": "Inspect"}}).json()["data"]
    api.post("/api/comments", json={"data": {"task": task["id"], "text": "Soon"}}).raise_for_status()
    api.patch(f"/api/tasks/{task['id']}", files={"attachment": ("plan.txt", b"The plan")}).raise_for_status()
    report = tmp_path / "report.txt"
    report.write_text("The report")

    with visiting(window, server, app, "preview"):
        window.click("#tasks a", "Inspect")
        window.shows("#comments li", "demo2: Soon")
        window.find("#attachment")

        reach_api(window, False)
        window.refresh()
        window.shows("#connection", "offline")
        window.shows("#comments li", "demo2: Soon")
        window.find("#attachment")
        assert window.run(ATTACHMENT) == "The plan"

        window.enter("[name=title]", "x" * 201)
        window.shows("[role=alert]", "title in tasks can have at most 200 characters, and has 201.")
        window.enter("[name=title]", "Made offline")
        window.click("#tasks a", "Made offline")
        window.shows("#state", "TODO")
        window.enter("[name=text]", "Looks fine")
        window.shows("#comments li", "You: Looks fine")
        window.find("[type=file]").send_keys(str(report))
        window.find("#attachment")
        assert window.run(ATTACHMENT) == "The report"
        window.click("button", "Approve")
        window.shows("#state", "DONE")
        window.shows("#unsent", "4")

        reach_api(window, True)
        window.execute_script("dispatchEvent(new Event('online'))")
        window.shows("#unsent", "0")
        window.shows("#state", "DONE by demo")
        window.shows("#comments li", "demo: Looks fine")
        window.shows("[role=alert]", "")

    [made] = api.get("/api/tasks?title=Made offline").json()["data"]
    assert (made["status"], made["approved_by"]) == ("done", "demo")
    assert api.get(f"/api/tasks/{made['id']}/files/attachment").text == "The report"


def test_hot_reload_keeps_the_one_client_until_the_schema_changes(window, server, app):
    source = app / "src"
    note = "export const projects"
    noting = f"(window.clients ??= []).push(db);\n{note}"
    with contextlib.ExitStack() as stack:
        stack.enter_context(editing(source / "db.ts", note, noting))
        stack.enter_context(visiting(window, server, app, "dev"))

        stack.enter_context(editing(source / "db.ts", note, f"// Edited.\n{note}"))
        wait_until(lambda: window.run("return clients.length") > 1, 60, "the hot reload")
        assert window.run("return new Set(clients).size") == 1

        stack.enter_context(editing(source / "schema.js", '"maxLength": 200', '"maxLength": 2'))
        wait_until(lambda: window.execute_script("return window.clients?.length") == 1, 60, "the reload")
        window.enter("[name=title]", "Long")
        window.shows("[role=alert]", "title in tasks can have at most 2 characters, and has 4.")


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("db.ts", 'db.collection("comments")', 'db.collection("coments")'),
        ("App.tsx", "comment.text", "comment.txet"),
        ("App.tsx", '"approve"', '"aprove"'),
        ("hooks.ts", '"attachment"', '"atachment"'),
    ],
)
def test_misspelling_fails_tsc(app, name, right, wrong):
    with editing(app / "src" / name, right, wrong):
        done = subprocess.run(
            [app / "node_modules" / ".bin" / "tsc"], cwd=app, capture_output=True, text=True, timeout=300
        )
    misspelt = re.findall(r"\w+", wrong)[-1]
    assert done.returncode != 0
    assert re.search(rf"^src/{name}.* error .*{misspelt}", done.stdout, re.M), done.stdout


def test_guides_code_is_the_pages():
    def unindented(text):
        return "\n".join(line.strip() for line in text.splitlines())

    source = unindented("".join(file.read_text() for file in [HERE / "vite.config.js", *HERE.glob("src/*")]))
    blocks = re.findall(r"```(?:js|tsx?)\n(.*?)```", (ROOT / "docs" / "typescript.md").read_text(), re.S)
    assert blocks
    assert [block for block in blocks if unindented(block) not in source] == []
