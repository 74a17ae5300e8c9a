"""`sqliteStore` and React Native, against a running server. The cases are in the `*.test.js` files.

The driver is libsql, under the name of better-sqlite3, whose API it has. Its binary is in its npm
package, while better-sqlite3's has to be compiled or downloaded from elsewhere.
"""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.support.node import CLIENT, npm, run
from tests.support.servers import ROOT, Server, required, scratch_database

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

HERE = Path(__file__).parent
GUIDE = (ROOT / "docs" / "native.md").read_text()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    site = {"DJANGO_SETTINGS_MODULE": "tests.client.site.settings"}
    with scratch_database(folder) as url, Server(url, folder, **site) as started:
        yield started


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """This folder's scripts, the client, and React Native's source without its build tools."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(HERE, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py*"))
    npm(folder, "install", "--install-links", CLIENT)
    version = json.loads((HERE / "package.json").read_text())["config"]["react-native"]
    npm(folder, "pack", "--silent", f"react-native@{version}")
    run(folder, "tar", "-xzf", f"react-native-{version}.tgz", "package/Libraries", "package/src")
    (folder / "package").rename(folder / "react-native")
    return folder


@pytest.mark.parametrize("suite", sorted(path.name for path in HERE.glob("*.test.js")))
def test_suite(server, project, suite):
    """Node must also exit by itself, which shows that `close()` leaves no timer or socket behind."""
    output = run(project, required("node"), "--test-reporter=tap", suite, SERVER=server.url)
    assert re.search(r"^# pass [1-9]", output, re.M), output


def test_guide_runs(server, project):
    """Its blocks of JavaScript, in order, as one program. Fragments are marked as TypeScript."""
    program = "".join(re.findall(r"```js\n(.*?)```", GUIDE, re.S))
    (project / "guide.js").write_text(program.replace("http://127.0.0.1:8000", server.url))
    output = run(project, required("node"), "guide.js", TOKEN=server.token)
    assert output.splitlines() == re.findall(r"// Prints: (.*)", program) != []
