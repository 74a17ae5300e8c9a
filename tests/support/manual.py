"""Follows a page of the manual as its reader would, in a folder of its own."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import httpx

from tests.support.exchanges import Conversation, matches
from tests.support.repeats import FAST_PATHS_SETTING
from tests.support.servers import ROOT, free_port, running

FILE_HEADING = re.compile(r"(?:#|//|<!--|\{#) ([\w/.-]+\.\w+)(, at the end)?(?: -->| #\})?\n")
RUN_DOCTEST = """
import doctest, sys
test = doctest.DocTestParser().get_doctest(open("session.txt").read(), {**globals(), **locals()}, "the page", None, 0)
sys.exit(doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test).failed)
"""


def page(name, start=None, end=None):
    """A page's text, from one heading up to another."""
    text = (ROOT / name).read_text()
    return text[text.index(start) if start else 0 : text.index(end) if end else None]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Student:
    """Does what each block says, by its language.

    ``sh``: runs it. ``daphne …`` starts the server, which an ``http`` block also does.
    ``console``: runs each ``$`` line, and compares what it prints. ``…`` stands for anything.
    ``pycon``: runs it as a doctest, in ``manage.py shell``.
    ``http``: sends a request as the tutorial's user, or compares the answer.
    ``diff``: edits the file that its first line names.
    Any other: writes the file that its first line names. Python with no such line is only compiled.
    """

    def __init__(self, folder, virtual_environment=None):
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.environment = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
        if virtual_environment:
            programs = virtual_environment / "bin"
            self.environment.pop("PYTHONPATH", None)
        else:
            programs = Path(sys.executable).parent
            self.environment["PYTHONPATH"] = str(ROOT)
        self.environment |= {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
        self.conversation = Conversation()
        #: All that the commands have printed.
        self.output = ""
        self._server = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()

    def follow(self, text):
        text = text.replace("127.0.0.1:8000", f"127.0.0.1:{self.port}").replace("-p 8000", f"-p {self.port}")
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M)
        assert blocks
        actions = {
            "sh": self.sh,
            "console": self._console,
            "pycon": self._pycon,
            "http": self._http,
            "diff": self._diff,
        }
        for language, code in blocks:
            if language in actions:
                actions[language](code)
            elif FILE_HEADING.match(code):
                self._write(code)
            elif language == "python":
                compile(code, "the page", "exec")

    def sh(self, code):
        if code.startswith("daphne"):
            return self.serve(code)
        if "curl" in code:
            self.serve()
        self._add_fast_paths_setting()
        printed = run("bash", "-ec", code, cwd=self.folder, env=self.environment)
        self.output += printed
        return printed

    def serve(self, command=None):
        if not self._server:
            self._add_fast_paths_setting()
            command = command or f"daphne -p {self.port} mysite.asgi:application"
            self._server = contextlib.ExitStack()
            log = self.folder / "daphne.log"
            self._server.enter_context(running(command.split(), self.port, log, cwd=self.folder, env=self.environment))

    def stop(self):
        if self._server:
            self._server.close()
            self._server = None

    def client(self, user="ann"):
        self.serve()
        return httpx.Client(base_url=self.url, auth=(user, "secret"), trust_env=False, verify=False, timeout=60)

    def _add_fast_paths_setting(self):
        """Keep it at the end of the project's settings, since a page may have set FIELDSPACE again."""
        if not FAST_PATHS_SETTING:
            return
        line = f'\nFIELDSPACE = {FAST_PATHS_SETTING} | globals().get("FIELDSPACE", {{}})\n'
        for path in self.folder.glob("*/settings.py"):
            path.write_text(path.read_text().replace(line, "") + line)

    def _console(self, code):
        for step in re.split(r"^\$ ", code, flags=re.M)[1:]:
            command, _, shown = step.partition("\n")
            printed = self.sh(f"{command} 2>&1")
            assert matches("".join(shown.split()), "".join(printed.split())), f"{command} printed\n{printed}"

    def _pycon(self, code):
        (self.folder / "session.txt").write_text(code)
        self._add_fast_paths_setting()
        run("python", "manage.py", "shell", "-c", RUN_DOCTEST, cwd=self.folder, env=self.environment)

    def _http(self, code):
        if code.startswith("HTTP/"):
            self.conversation.expect(code)
        else:
            with self.client() as client:
                self.conversation.send(client, code)

    def _write(self, code):
        self.stop()
        name, at_end = FILE_HEADING.match(code).groups()
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a" if at_end else "w") as file:
            file.write(code)

    def _diff(self, code):
        self.stop()
        heading, _, hunks = code.partition("\n")
        path = self.folder / FILE_HEADING.match(heading + "\n")[1]
        text = path.read_text()
        for hunk in hunks.split("@@\n"):
            lines = [line if line.strip() else " \n" for line in hunk.splitlines(keepends=True)]
            old = "".join(line[1:] for line in lines if not line.startswith("+"))
            new = "".join(line[1:] for line in lines if not line.startswith("-"))
            assert text.count(old) == 1, f"{path.name} has this {text.count(old)} times:\n{old}"
            text = text.replace(old, new)
        path.write_text(text)
