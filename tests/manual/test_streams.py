"""The guide to streams, with its page and its scripts in Chromium."""

import re

import pytest
from selenium.webdriver.common.by import By

from tests.example.test_browser import shows
from tests.support.browsers import Chromium
from tests.support.manual import Student, page
from tests.support.servers import wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

GUIDE = page("docs/streams.md")
SOCKET, TICKET = re.findall(r"```js\n(.*?)```", GUIDE, re.S)
SETTINGS = """```python
# mysite/settings.py, at the end
INSTALLED_APPS += ["rest_framework.authtoken"]
FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.5}
```"""

#: Five more streams beside the page's, then a seventh connection. It gives what happened, in order.
CROWD = """
const order = [];
const opened = (source) => new Promise((resolve) => (source.onopen = () => resolve(source)));
const sources = await Promise.all([1, 2, 3, 4, 5].map((n) => opened(new EventSource(`/api/notes/stream?_since=${n}`))));
const request = fetch("/api/notes").then(() => order.push("answered"));
const socket = await opened(new WebSocket(`ws://${location.host}/api/notes/ws`));
await new Promise((resolve) => setTimeout(resolve, 1000));
order.push("closing");
for (const source of [...sources, socket]) source.close();
await request;
return order;
"""


def test_guide_is_true_in_a_browser(tmp_path):
    with Student(tmp_path) as student, Chromium() as window:
        student.follow(SETTINGS.join(page("docs/tutorial.md", end="## Use it").split("## Sync a model")))
        student.follow(GUIDE)
        student.serve()
        window.get(f"{student.url}/admin/login/?next=/live")
        window.find_element(By.NAME, "username").send_keys("ann")
        window.find_element(By.NAME, "password").send_keys("secret\n")
        shows(window, "#status", "Live")
        shows(window, "#notes", "Buy milk")
        student.sh("""python manage.py shell -c 'Note.objects.update(text="<b>Tea</b>")'""")
        shows(window, "#notes", "<b>Tea</b>")
        assert window.run(CROWD) == ["closing", "answered"]

        token = student.sh("python manage.py drf_create_token ann").split()[2]
        first = "return new Promise((resolve) => source.addEventListener('changes', (event) => resolve(event.data)))"
        assert "Tea" in window.run(f"const token = {token!r}; {TICKET} {first}")

        window.run(f"window.logged = []; const console = {{ log: (item) => logged.push(item) }}; {SOCKET}")
        wait_until(lambda: window.run("return logged.length"), what="the socket's first message")
        student.sh("python manage.py shell -c 'Session.objects.all().delete()'")
        wait_until(lambda: window.run("return logged.length") == 3, what="the socket to close")
        [record], code, close_code = window.run("return logged")
        assert (record["text"], code, close_code) == ("<b>Tea</b>", "unauthorized", 4401)
        shows(window, "#status", "Refused. Log in and reload.")
