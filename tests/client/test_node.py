"""The client in Node, against a running server. The cases are in the `*.test.js` files."""

import re
from pathlib import Path

import pytest

from tests.support.node import run
from tests.support.servers import ROOT, required

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]  # The simulation runs on PostgreSQL too.

SUITES = sorted(path.name for path in Path(__file__).parent.glob("*.test.js"))


@pytest.mark.parametrize("suite", SUITES)
def test_suite(server, project, suite):
    """Node must also exit by itself, which shows that `close()` leaves no timer or request behind."""
    output = run(project, required("node"), "--test-reporter=tap", suite, SERVER=server.url, TOKEN=server.token)
    assert re.search(r"^# pass [1-9]", output, re.M), output


def test_declarations_fit_a_typescript_project_and_tanstack_db(project):
    options = ["--noEmit", "--strict", "--module", "nodenext", "--target", "es2022", "--skipLibCheck"]
    run(project, project / "node_modules" / ".bin" / "tsc", *options, "typed.ts")


def test_guide_runs(server, project):
    """Its blocks of JavaScript, in order, as one program. Fragments are marked as TypeScript."""
    blocks = re.findall(r"```js\n(.*?)```", (ROOT / "docs" / "client.md").read_text(), re.S)
    program = "".join(blocks).replace("http://127.0.0.1:8000", server.url)
    (project / "guide.js").write_text(program)
    output = run(project, required("node"), "guide.js", TOKEN=server.token)
    printed = re.findall(r"// Prints: (.*)", program)
    assert printed
    assert [line for line in printed if line not in output.splitlines()] == [], output
