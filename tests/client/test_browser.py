"""What only a browser has: IndexedDB, Web Locks, sessions and CSRF."""

import re

import pytest
from django.template import Context, Template

from tests.example.test_browser import browser
from tests.support.browsers import Chromium
from tests.support.servers import ROOT, wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

CONNECT = """
const { connect } = await import("/static/django_fieldspace/client/index.js");
window.writes = 0;
window.connections = [];
const openDatabase = indexedDB.open.bind(indexedDB);
indexedDB.open = (...given) => {
  const request = openDatabase(...given);
  request.addEventListener("success", () => connections.push(request.result));
  return request;
};
const counting = (url, init) => {
  if (localStorage.offline) return Promise.reject(new TypeError("Offline"));
  if (/\\/sync(\\/stream)?$/.test(url)) return fetch(url, init);
  if (init.method === "POST" && window.hangs) return new Promise(() => (window.isHanging = true));
  if (init.method !== "GET" && window.redirects) url = url.replace("/api/", "/308/api/");
  if (typeof init.body === "string") writes += JSON.parse(init.body).requests.length;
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
        return self.window.run(script)

    def wait_for(self, expression):
        wait_until(lambda: self.run(f"return Boolean({expression})"), 60, expression)

    def close(self):
        self.window.switch_to.window(self.handle)
        self.window.close()
        self.window.switch_to.window(self.window.window_handles[0])


@pytest.fixture(scope="module")
def home(server):
    with browser(server, "demo") as window:
        yield window, window.current_window_handle


@pytest.fixture
def window(home):
    """A browser that is logged in. No test leaves it offline, or with more tabs, for the next."""
    window, first = home
    yield window
    for handle in set(window.window_handles) - {first}:
        window.switch_to.window(handle)
        window.close()
    window.switch_to.window(first)
    window.execute_script("delete localStorage.offline")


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


def stored_titles(server, title):
    with server.client() as http:
        return [task["title"] for task in http.get("/api/tasks", params={"title": title}).json()["data"]]


def test_visible_tab_takes_over_from_a_frozen_one(server, window):
    """The frozen tab holds the stream, and is in the middle of a push that holds the pull lock too."""
    leader = Tab(window, server)
    leader.wait_for("db.status.connection === 'live'")
    leader.run("window.hangs = true; await create({ title: 'Frozen' })")
    leader.wait_for("window.isHanging")
    leader.run("""
    const { name } = (await navigator.locks.query()).held.find(({ name }) => name.endsWith(" follow"));
    await new Promise((held) => navigator.locks.request(name.replace(/follow$/, "pull"), () => new Promise(held)));
    """)
    window.execute_cdp_cmd("Page.setWebLifecycleState", {"state": "frozen"})
    other = Tab(window, server)
    with server.client() as http:
        [project, *_] = http.get("/api/projects").json()["data"]
        http.post("/api/tasks", json={"data": {"project": project["id"], "title": "While frozen"}})
    other.wait_for("titled('While frozen').length && !db.status.unsent && db.status.connection === 'live'")
    assert stored_titles(server, "Frozen") == ["Frozen"]

    window.switch_to.window(leader.handle)
    window.execute_cdp_cmd("Page.setWebLifecycleState", {"state": "active"})
    leader.wait_for("titled('While frozen').length && db.status.connection === 'live'")
    wait_until(lambda: leader.run(FOLLOWERS) == [1, 1], what="the first tab to queue for the stream")
    leader.close()
    other.close()


def evict(window, server):
    window.execute_cdp_cmd("Storage.clearDataForOrigin", {"origin": server.url, "storageTypes": "indexeddb"})


@pytest.mark.parametrize("loss", ["closed", "evicted"])
def test_edits_outlast_a_database_that_the_browser_takes_away(server, window, loss):
    tab = Tab(window, server)
    tab.run(f"localStorage.offline = 1; await create({{ title: '{loss}' }})")
    if loss == "closed":
        tab.run("connections.forEach((connection) => connection.close())")
    else:
        evict(window, server)
    tab.run(f"await create({{ title: '{loss}' }})")
    window.wait_until_stored('["caller"')  # The note of whose copy it is.
    tab.close()

    again = Tab(window, server)
    assert again.run("return [db.status.unsent, titled('Order seeds').length]") == [2, 1]
    again.run("delete localStorage.offline; await db.settled()")
    again.close()
    assert stored_titles(server, loss) == [loss, loss]


@pytest.mark.parametrize("place", [0, -1])
def test_edit_that_is_being_saved_outlasts_an_eviction(server, window, place):
    """The index's connection is closed first, and the copy's last. The edit begins between the two, or just after."""
    title = f"Meanwhile {place}"
    tab = Tab(window, server)
    tab.wait_for("db.status.connection === 'live'")
    tab.run(
        f"connections.at({place}).addEventListener('close', () => (window.saving = create({{ title: '{title}' }})))"
    )
    evict(window, server)
    tab.wait_for("window.saving")
    tab.run("await saving; await db.settled()")
    assert stored_titles(server, title) == [title]


def test_busy_tab_stores_the_edits_of_another_again_after_an_eviction(server, window):
    """It is reading a file, so the news of the other's edit is still waiting its turn."""
    busy, other = Tab(window, server), Tab(window, server)
    busy.run("""
    localStorage.offline = 1;
    const attachment = new File(["slow"], "slow.txt");
    attachment.arrayBuffer = () => new Promise((resolve) => (window.finish = () => resolve(new ArrayBuffer(4))));
    window.saving = create({ title: "Busy", attachment });
    """)
    busy.wait_for("window.finish")
    other.wait_for("localStorage.offline")
    other.run("await create({ title: 'Beside' })")
    other.close()
    window.switch_to.window(busy.handle)
    evict(window, server)
    busy.run("finish(); await saving; delete localStorage.offline; await db.settled()")
    assert [stored_titles(server, title) for title in ("Busy", "Beside")] == [["Busy"], ["Beside"]]


def test_database_that_cannot_open_is_an_error_of_the_clients(server, window):
    tab = Tab(window, server)
    script = """
    const { connect, FieldSpaceError } = await import("/static/django_fieldspace/client/index.js");
    indexedDB.open = () => { throw new DOMException("Storage is blocked.", "SecurityError") };
    const error = await connect({ url: "/api", collections: ["tasks"] }).catch((error) => error);
    return [error instanceof FieldSpaceError, error.code, error.message];
    """
    assert tab.run(script) == [True, "store_failed", "The device's store failed: SecurityError: Storage is blocked."]
    tab.close()


def test_picked_file_is_sent_as_it_was_although_it_changes_on_disk(server, window, tmp_path):
    picked = tmp_path / "notes.txt"
    picked.write_text("As picked")
    first = Tab(window, server)
    first.run("document.body.innerHTML = '<input type=file>'; localStorage.offline = 1")
    window.find("input").send_keys(str(picked))
    first.run("window.file = document.querySelector('input').files[0]")
    first.run("await create({ title: 'Picked', attachment: file })")
    picked.write_text("Changed since then")
    assert (
        first.run("return create({ title: 'Picked', attachment: file }).catch(({ code }) => code)") == "file_unreadable"
    )
    first.close()

    second = Tab(window, server)
    second.run("window.redirects = true; delete localStorage.offline; await db.settled()")
    [url] = second.run("return titled('Picked').map((task) => task.attachment)")
    second.close()
    with server.client() as http:
        assert http.get(url).text == "As picked"


A_WEEK_OFFLINE = """
const [url, token] = arguments;
const { connect } = await import("/static/django_fieldspace/client/index.js");
let isOffline = false;
const options = {
  url,
  user: "demo",
  collections: ["projects", "tasks"],
  headers: { Authorization: `Bearer ${token}` },
  fetch: (...request) => (isOffline ? Promise.reject(new TypeError("Offline")) : fetch(...request)),
};
await (await connect(options)).close();
isOffline = true;
const db = await connect(options);
const [tasks, [project]] = [db.collection("tasks"), db.collection("projects").all()];
for (let record = 0; record < 200; record += 1) {
  const { id } = await tasks.create({ project: project.id, title: "Week", order: 0 });
  for (const order of [1, 2]) await tasks.update(id, { order });
}
for (const order of [3, 4]) {
  for (const { id } of tasks.all().filter(({ title }) => title === "Week")) await tasks.update(id, { order });
}
window.drain = async () => {
  isOffline = false;
  dispatchEvent(new Event("online"));
  await db.settled();
  await db.close();
  return db.outbox.list().length;
};
return db.status.unsent;
"""


def test_week_offline_drains_in_thirty_requests_from_another_origin(server):
    with Chromium() as window, server.client() as http:
        window.set_script_timeout(300)
        window.get(f"http://localhost:{server.port}/admin/login/")
        assert window.run(A_WEEK_OFFLINE, f"{server.url}/api", server.token) == 1000
        http.get("/counted")
        assert window.execute_script("return drain()") == 0
        requests = http.get("/counted").json()
        stored = http.get("/api/tasks?title=Week&_limit=1000").json()["data"]
    print(len(requests), requests)
    assert [task["order"] for task in stored] == [4] * 200
    assert requests.count("POST /api/batch") >= 10
    assert "OPTIONS /api/batch" in requests
    assert len(requests) <= 30, requests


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
