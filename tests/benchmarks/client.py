"""What an edit, a reload and a first sync cost the JavaScript client, with a small copy and a large one.

Run with `make bench-client`. Other sizes: `python -m tests.benchmarks.client SMALL LARGE`.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from tests.support.browsers import Chromium
from tests.support.node import CLIENT, npm, run
from tests.support.servers import ROOT, Server, required, scratch_database

SIZES = (500, 50_000)
LOADS = 3
EDITS = 41
EDIT_TARGET = 1.5
SECONDS = 600

SCRIPT = Path(__file__).with_suffix(".js")

SEED = """
import json
from django.contrib.auth.models import User
from example_project.board.models import Team
from example_project.library.models import Article

users = []
for size in {sizes}:
    user = User.objects.create_user(f"has{{size}}", password="fieldspace")
    team = Team.objects.create(name=user.username)
    team.memberships.create(user=user)
    team.projects.create(name="Project").tasks.create(title="Task")
    Article.objects.bulk_create(
        Article(owner=user, title=f"Article {{n}}", url=f"https://example.com/{{n}}", extra={{"n": n}})
        for n in range(size)
    )
    users.append({{"size": size, "id": user.pk}})
print(json.dumps(users))
"""
IN_NODE = """
import * as db from "@tanstack/db";
import * as client from "django-fieldspace";
import * as adapter from "django-fieldspace/tanstack";
import { measure } from "./client.js";

const results = await measure(JSON.parse(process.argv[1]), client, { ...db, ...adapter });
console.log(JSON.stringify(results));
"""
IN_CHROMIUM = """
const client = await import("/static/django_fieldspace/client/index.js");
const { measure } = await import(URL.createObjectURL(new Blob([arguments[0]], { type: "text/javascript" })));
return JSON.stringify(await measure(arguments[1], client));
"""


def in_node(plan, folder):
    """Measure in a project that has the client and the tests' version of TanStack DB."""
    shutil.copy(ROOT / "tests" / "client" / "package.json", folder)
    shutil.copy(SCRIPT, folder)
    npm(folder, "install", CLIENT)
    command = [required("node"), "--input-type=module", "-e", IN_NODE, json.dumps(plan)]
    return json.loads(run(folder, *command, seconds=SECONDS))


def in_chromium(plan, server):
    with Chromium() as window:
        window.set_script_timeout(SECONDS)
        window.command_executor.client_config.timeout = SECONDS
        window.get(f"{server.url}/admin/login/")
        return json.loads(window.run(IN_CHROMIUM, SCRIPT.read_text(), plan))


def print_table(title, sizes, results):
    print(f"\n| {title} | {sizes[0]:,} rows | {sizes[1]:,} rows | Ratio |\n|---|---|---|---|")
    for label, (small, large) in results.items():
        ratio = large / small
        verdict = ", MISSED" if label.startswith("Edit") and ratio > EDIT_TARGET else ""
        print(f"| {label} | {small:,.2f} ms | {large:,.2f} ms | {ratio:.2f}{verdict} |", flush=True)


def main(sizes=SIZES, loads=LOADS, edits=EDITS):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with scratch_database(folder) as url, Server(url, folder) as server:
            users = json.loads(server.run(SEED.format(sizes=sizes)))
            plan = {"url": f"{server.url}/api", "users": users, "loads": loads, "edits": edits}
            print(f"Medians of {loads} loads and {edits} edits. An edit's target is a ratio of {EDIT_TARGET} at most.")
            print_table("Node, in memory", sizes, in_node(plan, folder))
            print_table("Chromium, in IndexedDB", sizes, in_chromium(plan, server))


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1:])) or SIZES)
