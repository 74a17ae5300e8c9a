"""Three devices on a bad network. `simulation.js` plays them, and asks here for what happens to the server."""

import json
import os
import sqlite3
import subprocess
import threading
from contextlib import closing
from pathlib import Path

import pytest

from tests.client.conftest import SITE
from tests.support.servers import Server, required

pytestmark = pytest.mark.slow

#: To try others: SIMULATION_SEEDS=3,4,5 make test-all ARGS=tests/client/test_simulation.py
SEEDS = [int(seed) for seed in os.environ.get("SIMULATION_SEEDS", "1").split(",")]
#: The database logs each value that these take, so what was applied is known without asking the client or the API.
AUDITED = [
    *[("board_task", column) for column in ("title", '"order"', "attachment")],
    ("board_comment", "text"),
    ("library_video", "title"),
]

SQLITE_AUDIT = [
    "CREATE TRIGGER {name}_made AFTER INSERT ON {table} BEGIN INSERT INTO audit VALUES (NULL, NEW.{column}); END",
    """CREATE TRIGGER {name} AFTER UPDATE ON {table} WHEN OLD.{column} != NEW.{column}
       BEGIN INSERT INTO audit VALUES (OLD.{column}, NEW.{column}); END""",
]
POSTGRESQL_AUDIT = [
    """CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
       INSERT INTO audit SELECT OLD.{column}, NEW.{column} WHERE OLD.{column} IS DISTINCT FROM NEW.{column};
       RETURN NULL; END $$""",
    "CREATE TRIGGER {name} AFTER INSERT OR UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION {name}()",
]
MEMBERSHIP = """
from django.contrib.auth.models import User
from example_project.board.models import Team
members, user = Team.objects.get(name="Studio").memberships, User.objects.get(username="demo2")
"""


def sql(server, *statements):
    """The last statement's rows."""
    if server.database_url.startswith("postgres"):
        import psycopg

        connection = psycopg.connect(server.database_url, autocommit=True)
    else:
        connection = sqlite3.connect(server.database_url.removeprefix("sqlite:///"), isolation_level=None, timeout=30)
    with closing(connection):
        cursor = [connection.execute(statement) for statement in statements][-1]
        return cursor.fetchall() if cursor.description else None


def prepare(server):
    templates = POSTGRESQL_AUDIT if server.database_url.startswith("postgres") else SQLITE_AUDIT
    triggers = [
        template.format(name=f"audit_{index}", table=table, column=column)
        for index, (table, column) in enumerate(AUDITED)
        for template in templates
    ]
    sql(server, "UPDATE auth_user SET is_staff = TRUE", "CREATE TABLE audit (was text, became text)", *triggers)


def obey(server, command):
    match command:
        case "kill":
            server.kill()
        case "start":
            server.start()
        case "purge":
            server.manage("fieldspace", "purge", "--older-than", "0")
        case "expel":
            server.run(MEMBERSHIP + "members.filter(user=user).delete()")
        case "readmit":
            server.run(MEMBERSHIP + "members.create(user=user)")
        case "demote" | "promote":
            sql(server, f"UPDATE auth_user SET is_staff = {command == 'promote'} WHERE username = 'demo2'")
        case "audit":
            return sql(server, "SELECT was, became FROM audit")
        case "files":
            return [path.name for path in Path(server.environment["MEDIA_ROOT"]).rglob("*.txt")]
        case _:
            pytest.fail(f"The simulation asked for {command!r}.")
    return None


@pytest.mark.parametrize("seed", SEEDS)
def test_devices_converge_and_each_edit_is_applied_once_or_listed(project, database_url, tmp_path, seed):
    log = tmp_path / "simulation.log"
    with Server(database_url, tmp_path, **SITE) as server, log.open("w") as errors:
        prepare(server)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
        command = [required("node"), "simulation.js", str(seed)]
        environment = os.environ | {"SERVER": server.url}
        with subprocess.Popen(command, cwd=project, env=environment, text=True, **pipes) as devices:
            watchdog = threading.Timer(400, devices.kill)
            watchdog.start()
            try:
                for line in devices.stdout:
                    print(json.dumps(obey(server, line.strip())), file=devices.stdin, flush=True)
                devices.wait()
            finally:
                watchdog.cancel()
                devices.kill()
    print(log.read_text())
    assert devices.returncode == 0
    assert log.read_text().splitlines()[-1].startswith("Converged")
    logged = server.log.read_text()
    tracebacks = logged.split("Traceback")[1:]
    unexpected = [text for text in tracebacks if "RuntimeError: poison" not in text]
    assert not unexpected, "Traceback".join(unexpected)
    assert len(tracebacks) == logged.count("RuntimeError: poison")
