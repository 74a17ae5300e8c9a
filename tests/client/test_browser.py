"""What only a browser has: IndexedDB, Web Locks, sessions and CSRF."""

import re

import pytest
from django.template import Context, Template

from tests.example.test_browser import browser
from tests.support.servers import ROOT, wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

CONNECT = """
const { connect } = await import("/static/django_fieldspace/client/index.js");
window.writes = 0;
const counting = (url, init) => {
  if (localStorage.offline) return Promise.reject(new TypeError("Offline"));
  if (init.method === "POST") writes += 1;
  return fetch(url, init);
};
window.db = await connect({ url: "/api", collections: ["projects", "tasks"], name: "test", fetch: counting });
window.tasks = db.collection("tasks");
window.titled = (title) => tasks.all().filter((task) => task.title === title);
window.create = (values) => tasks.create({ project: db.collection("projects").all()[0].id, ...values });
"""
FOLLOWERS = """
const { held, pending } = await navigator.locks.query();
return [held, pending].map((locks) => locks.filter(({ name }) => / test .* follow$/.test(name)).length);
"""


class Tab:
    def __init__(self, window, server):
        window.switch_to.new_window("tab")
        self.window, self.handle = window, window.current_window_handle
        window.get(f"{server.url}/admin/login/")
        self.run(CONNECT)

    def run(self, script):
        self.window.switch_to.window(self.handle)
        return self.window.execute_script(f"return (async () => {{ {script} }})()")

    def wait_for(self, expression):
        wait_until(lambda: self.run(f"return Boolean({expression})"), 60, expression)

    def close(self):
        self.window.switch_to.window(self.handle)
        self.window.close()
        self.window.switch_to.window(self.window.window_handles[0])


@pytest.fixture(scope="module")
def window(server):
    with browser(server, "demo") as window:
        yield window


def test_edit_and_its_file_outlast_the_page(server, window):
    first = Tab(window, server)
    first.run("localStorage.offline = 1; await create({ title: 'Kept', attachment: new File(['one'], 'one.txt') })")
    first.close()

    second = Tab(window, server)
    assert second.run("return [titled('Kept')[0].attachment.name, db.status.unsent]") == ["one.txt", 1]
    assert second.run("return titled('Order seeds').length") == 1
    second.wait_for("db.status.connection === 'offline'")
    second.run("delete localStorage.offline; dispatchEvent(new Event('online'))")
    second.wait_for("db.status.connection === 'live' && !db.status.unsent")
    second.close()
    with server.client() as http:
        [task] = http.get("/api/tasks?title=Kept").json()["data"]
        assert (http.get(task["attachment"]).text, task["attachment"].rpartition("/")[2]) == ("one", "one.txt")


def test_tabs_send_each_edit_once_and_take_turns_to_follow(server, window):
    one, two = tabs = Tab(window, server), Tab(window, server)
    assert two.run(FOLLOWERS) == [1, 1]
    one.run("localStorage.offline = 1")
    for tab in tabs:
        tab.wait_for("localStorage.offline")
        tab.run("await Promise.all([1, 2, 3].map((order) => create({ title: 'Tabs', order })))")
    for tab in tabs:
        tab.wait_for("titled('Tabs').length === 6 && db.status.unsent === 6")
    one.run("delete localStorage.offline")
    for tab in tabs:
        tab.run("await db.settled()")
    assert sum(tab.run("return writes") for tab in tabs) == 6

    one.close()
    with server.client() as http:
        first, *others = http.get("/api/tasks?title=Tabs").json()["data"]
        assert len(others) == 5
        http.patch(f"/api/tasks/{first['id']}", json={"data": {"title": "Handed over"}})
    two.wait_for("titled('Handed over').length && db.status.connection === 'live'")
    two.close()


def test_forgetting_leaves_nothing_in_indexeddb(server, window):
    one, two = Tab(window, server), Tab(window, server)
    two.run("await db.close({ forget: true })")
    one.wait_for("db.status.connection === 'closed'")
    sizes = """
    const { indexedDBStore } = await import("/static/django_fieldspace/client/index.js");
    const ours = (await indexedDB.databases()).filter(({ name }) => name.includes(" test"));
    return Promise.all(ours.map(async ({ name }) => (await (await indexedDBStore().open(name)).load()).changes.length));
    """
    assert one.run(sizes) == [0, 0]


def test_template_in_the_guide_lists_the_tasks(server, window):
    source = re.search(r"```html\n(.*?)```", (ROOT / "docs" / "client.md").read_text(), re.S)[1]
    page = Template(source).render(Context({"user": {"pk": 1}, "csrf_token": "unused"}))
    window.switch_to.new_window("tab")
    window.get(f"{server.url}/admin/login/")
    window.execute_script("document.open(); document.write(arguments[0]); document.close()", page)
    wait_until(lambda: "Order seeds" in window.execute_script("return document.body.innerText"), 60, "the tasks")


def test_client_and_event_source_hear_at_once_that_the_session_has_ended(server):
    with browser(server, "demo2") as window:
        tab = Tab(window, server)
        tab.wait_for("db.status.connection === 'live'")
        window.delete_cookie("sessionid")
        tab.run("await create({ title: 'Waits' }); window.source = new EventSource('/api/tasks/stream')")
        tab.wait_for("db.status.connection === 'unauthorized' && db.status.unsent === 1")
        tab.wait_for("source.readyState === EventSource.CLOSED")
