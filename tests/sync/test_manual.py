"""docs/sync.md, followed against a real server."""

import json
import re

import pytest
from websockets.sync.client import connect

from django_fieldspace.testing import read_events
from tests.support.exchanges import VARYING, Conversation, matches
from tests.support.manual import Student, page

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]  # The guide uses SQLite, so once is enough.


class WithSeveralClocks(Conversation):
    """Stamps that differ on the page can be equal in a run, since each model has its own clock."""

    def _same_text(self, shown, real):
        for on_page, in_answer in zip(VARYING.findall(shown), VARYING.findall(real), strict=False):
            self.real.setdefault(on_page, in_answer)
        return super()._same_text(shown, real)


def assert_stream_is_as_shown(student, text):
    request, _, shown = text.partition("\n\n")
    url = VARYING.sub(lambda stamp: student.conversation.real[stamp[0]], request.split()[1])
    socket_url = student.url.replace("http", "ws") + url.replace("/stream", "/ws")
    with (
        student.client() as client,
        client.stream("GET", url, headers={"Accept": "text/event-stream"}) as response,
        connect(socket_url, additional_headers={"Authorization": "Basic YW5uOnNlY3JldA=="}, proxy=None) as socket,
    ):
        lines = []
        events = read_events(lines.append(line) or line for line in response.iter_lines())
        assert json.loads(socket.recv(30)) == {"type": "changes", **next(events).data}
        client.post("/api/comments", json={"data": {"note": 8, "text": "Today"}}).raise_for_status()
        assert json.loads(socket.recv(30)) == {"type": "changes", **next(events).data}
    sent = [line for line in lines if line and not line.startswith(":")]
    assert matches(VARYING.sub("…", "\n".join(filter(None, shown.splitlines()))), "\n".join(sent)), sent


def test_wire_protocol_is_as_the_page_shows(tmp_path):
    text = page("docs/sync.md")
    with Student(tmp_path) as student:
        student.conversation = WithSeveralClocks()
        student.follow(page("docs/tutorial.md", end="## Use it"))
        student.follow(page("docs/sync.md", end="```console"))
        student.serve()
        student.follow(page("docs/sync.md", start="```console", end="## Stay live"))
        assert_stream_is_as_shown(student, re.search(r"```text\n(.*?)```", text, re.S)[1])
        student.follow(page("docs/sync.md", start="## Stay live"))
