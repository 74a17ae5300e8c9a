"""The example's board, as its users work it in Chromium."""

import contextlib
import signal

import pytest
from selenium.common.exceptions import WebDriverException
from selenium.webdriver import ActionChains
from selenium.webdriver.support.expected_conditions import alert_is_present
from selenium.webdriver.support.select import Select

from tests.support.browsers import Chromium
from tests.support.servers import wait_until

pytestmark = pytest.mark.slow

TODO, DOING, DONE = (f"[data-status={status}]" for status in ("todo", "doing", "done"))
GIF = b"GIF89a\1\0\1\0\x80\0\0\0\0\0\xff\xff\xff,\0\0\0\0\1\0\1\0\0\2\2D\1\0;"
WRITES = """
return performance.getEntriesByType("resource").filter((one) => one.name.endsWith("/batch") && one.responseStatus);
"""
LOG_IN_AGAIN = """
const headers = { "X-CSRFToken": (await cookieStore.get("csrftoken")).value };
await fetch("/login", { method: "POST", headers, body: new URLSearchParams("username=demo&password=fieldspace") });
"""
STORED = """
const { indexedDBStore } = await import("/static/django_fieldspace/client/index.js");
const stored = [{ ...localStorage }, await (await caches.match("/board", { ignoreVary: true }))?.text()];
for (const { name } of await indexedDB.databases()) {
  const shelf = await indexedDBStore().open(name);
  stored.push(await shelf.load());
  shelf.close();
}
return JSON.stringify(stored);
"""


@pytest.fixture
def api(server):
    with server.client("demo") as client:
        yield client


def log_in(window, server, user):
    window.get(f"{server.url}/board")
    window.log_in(user, "fieldspace")
    window.shows("#connection", "Online")


@pytest.fixture
def window(server):
    with Chromium() as window:
        log_in(window, server, "demo")
        yield window


@pytest.fixture(scope="module")
def colleague(server):
    with Chromium() as window:
        log_in(window, server, "demo2")
        yield window


@pytest.fixture
def task(api, project):
    [task] = records(api, "tasks", project=project["id"])
    return task


@pytest.fixture
def project(api, request):
    """One of this test's own in the shared team, with one task."""
    [team] = records(api, "teams", name="Studio")
    project = create(api, "projects", team=team["id"], name=request.node.name[:100])
    create(api, "tasks", project=project["id"], title="First", order=1)
    return project


def records(api, collection, **filters):
    return api.get(f"/api/{collection}", params=filters).json()["data"]


def create(api, collection, **data):
    return api.post(f"/api/{collection}", json={"data": data}).raise_for_status().json()["data"]


def titles(api, project):
    return [task["title"] for task in records(api, "tasks", project=project["id"], sort="order")]


def visit(project, *windows):
    for window in windows:
        window.click("#projects a", project["name"])
        window.shows("#project-name", project["name"])
        window.find(".card", "First")  # It was written after the project, and can arrive after it.


def go_offline(window):
    window.set_offline(True)
    window.shows("#connection", "Offline")


def add_task(window, title):
    window.enter(f"{TODO} input", title)
    window.wait_until_stored(title)


def close_page(window):
    page = window.current_window_handle
    window.switch_to.new_window("tab")
    blank = window.current_window_handle
    window.switch_to.window(page)
    window.stay_offline()
    window.close()
    window.switch_to.window(blank)


@contextlib.contextmanager
def down(server):
    server.kill()
    try:
        yield
    finally:
        server.start()


@contextlib.contextmanager
def hanging(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def accept(window):
    """Answer a dialog once it has opened, and give its text."""
    dialog = wait_until(lambda: alert_is_present()(window), 60, "a dialog")
    text = dialog.text
    dialog.accept()
    return text


def save_downloads(window, folder):
    window.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})


def download(window, folder, name):
    save_downloads(window, folder)
    window.click("#attachment[href]", name)
    return wait_until(lambda: (folder / name).exists() and (folder / name).read_bytes(), 60, name)


def attach(api, task, name, content, kind):
    api.patch(f"/api/tasks/{task['id']}", files={"attachment": (name, content, kind)}).raise_for_status()


def value(window, selector):
    return window.find(selector).get_property("value")


def test_offline_edit_outlasts_the_page_and_reaches_a_second_window(server, window, colleague, project, api):
    visit(project, window, colleague)
    go_offline(window)
    add_task(window, "<b>On the train</b>")
    window.shows("#unsent", "1 unsent edit")
    close_page(window)
    window.set_offline(False)
    assert titles(api, project) == ["First"]

    window.get(f"{server.url}/board")
    colleague.shows(f"{TODO} .title", "First", "<b>On the train</b>")
    window.shows("#connection", "Online")
    window.shows("#unsent")


def test_two_tabs_send_a_write_once(server, window, project, api):
    visit(project, window)
    address = window.current_url
    window.switch_to.new_window("tab")
    window.get(address)
    window.shows("#connection", "Online")
    go_offline(window)
    add_task(window, "Once")
    for tab in window.window_handles:
        window.switch_to.window(tab)
        window.shows(f"{TODO} .title", "First", "Once")
        window.shows("#unsent", "1 unsent edit")

    window.set_offline(False)
    writes = []
    for tab in window.window_handles:
        window.switch_to.window(tab)
        window.shows("#unsent")
        window.shows("#connection", "Online")
        writes += window.execute_script(WRITES)
    assert len(writes) == 1
    assert titles(api, project) == ["First", "Once"]


def test_another_user_sees_and_sends_nothing_of_the_first(server, window, project, api):
    """Both may write in the project, so the server would take the edit from either."""
    visit(project, window)
    window.find("#projects a", "Garden")
    window.wait_for_service_worker("board")
    go_offline(window)
    add_task(window, "Private thought")
    close_page(window)
    window.set_offline(False)
    window.execute_cdp_cmd("Network.clearBrowserCookies", {})

    log_in(window, server, "demo2")
    visit(project, window)
    add_task(window, "Second user")
    window.shows("#unsent")
    window.shows(".title", "First", "Second user")
    assert window.texts("#projects h3") == ["Studio", "Workshop"]
    assert "Garden" not in window.page_source
    assert titles(api, project) == ["First", "Second user"]

    window.click("#logout button")
    window.find("#login")
    log_in(window, server, "demo")
    wait_until(lambda: "Private thought" in titles(api, project), what="the first user's edit")


def test_page_left_open_stops_when_another_user_logs_in(server, window, project, api):
    visit(project, window)
    left_open = window.current_window_handle
    window.switch_to.new_window("tab")
    window.get(f"{server.url}/admin/login/")
    window.log_in("admin", "fieldspace")
    window.find("#user-tools")
    window.switch_to.window(left_open)
    window.find("#stopped", "Someone else has logged in")
    assert "Garden" not in window.page_source


def test_rejected_edits_are_shown_with_their_text_and_undone(window, colleague, project):
    visit(project, window, colleague)
    go_offline(window)
    window.click(".card")
    window.enter("#title", "<i>Mine</i>")
    colleague.click(".card")
    colleague.enter("#title", "Theirs")
    colleague.shows(".title", "Theirs")
    colleague.shows("#unsent")
    window.shows(".title", "<i>Mine</i>")

    window.set_offline(False)
    window.shows(".notice blockquote", "<i>Mine</i>")
    window.shows(".title", "Theirs")
    window.click(".notice button", "Discard")
    window.enter("#title", " ")
    window.shows(".notice b", "Not saved: your change to the title of “Theirs”")
    window.shows(".notice p", "This field may not be blank.")
    assert window.find("#title").get_property("value") == "Theirs"


def test_rename_that_arrives_while_typing_is_a_conflict_that_outlasts_a_reload(window, project, task, api):
    visit(project, window)
    window.click(".card")
    window.find("#title").send_keys(" of mine")
    api.patch(f"/api/tasks/{task['id']}", json={"data": {"title": "Theirs"}})
    window.shows(".title", "Theirs")
    window.click("#close")
    window.shows(".notice p", "Someone else changed its title. Retry to go ahead anyway.")
    window.refresh()
    window.shows(".notice blockquote", "First of mine")
    assert titles(api, project) == ["Theirs"]
    window.click(".notice button", "Retry")
    window.shows(".notice")
    wait_until(lambda: titles(api, project) == ["First of mine"], what="the title")


def test_waiting_and_held_edits_are_listed_and_can_be_discarded(window, project, api):
    filtering = """
    const send = fetch;
    window.fetch = (url, init) =>
      String(init?.body).includes("DROP") ? Promise.resolve(new Response("Blocked", { status: 403 })) : send(url, init);
    """
    window.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": filtering})
    window.refresh()
    visit(project, window)
    go_offline(window)
    for title in ("DROP the table", "Never mind", "Goes on"):
        add_task(window, title)
    window.click("#outbox summary", "3 edits are waiting.")
    window.shows(".waiting blockquote", "DROP the table", "Never mind", "Goes on")
    window.click(".waiting:nth-child(2) button", "Discard")
    window.shows("#unsent", "2 unsent edits")

    window.set_offline(False)
    window.shows(".notice b", "Not sent yet: your new task")
    window.shows("#unsent", "1 unsent edit")
    window.refresh()
    window.shows(".notice blockquote", "DROP the table")
    window.shows(".title", "First", "DROP the table", "Goes on")
    window.click(".notice button", "Discard")
    window.shows(".title", "First", "Goes on")
    assert titles(api, project) == ["First", "Goes on"]


def test_task_made_offline_arrives_with_its_label_file_and_comment(window, colleague, project, api, tmp_path):
    (tmp_path / "plan é.txt").write_text("Two rows")
    visit(project, window, colleague)
    go_offline(window)
    add_task(window, "Whole")
    window.click(".card", "Whole")
    window.click("#labels button", "bug")
    window.enter("#new-label input", "fresh")
    window.find("#file").send_keys(str(tmp_path / "plan é.txt"))
    window.enter("#new-comment input", "<img src=x> & more")
    Select(window.find("#status")).select_by_visible_text("Doing")
    window.shows("#attachment, #attachment-note", "plan é.txt", "Not sent yet")
    window.shows("#unsent", "7 unsent edits")

    window.set_offline(False)
    colleague.click(f"{DOING} .card", "Whole")
    colleague.shows(f"{DOING} .label", "bug", "fresh")
    colleague.shows("#comments :is(b, p, button)", "demo", "<img src=x> & more")
    colleague.shows("#attachment", "plan_é.txt")
    assert download(colleague, tmp_path / "saved", "plan_é.txt") == b"Two rows"

    window.click("#comments button")
    window.click("#detach")
    colleague.shows("#comments li")
    colleague.shows("#attachment", "None")
    window.click("#delete")
    window.switch_to.alert.accept()
    colleague.shows("#task")
    colleague.shows(".title", "First")
    window.shows(".notice")


def test_ones_own_offline_edits_do_not_conflict(window, project, api, tmp_path):
    """The server sorts the labels, names them in another field, lists the comments, and turns the file into a URL."""
    (tmp_path / "plan.txt").write_text("Two rows")
    visit(project, window)
    go_offline(window)
    add_task(window, "Second")
    for title in ("First", "Second"):
        window.click(".card", title)
        for label in ("writing", "bug", "design"):
            window.click("#labels button", label)
        window.find("#file").send_keys(str(tmp_path / "plan.txt"))
        window.enter("#new-comment input", "Mine")
        window.click("#approve")
        window.click("#delete")
        window.switch_to.alert.accept()
    window.shows("#unsent", "15 unsent edits")
    window.set_offline(False)
    window.shows("#unsent")
    assert (window.texts(".notice"), titles(api, project)) == ([], [])


def test_task_is_dragged_to_its_place(window, colleague, project, api):
    create(api, "tasks", project=project["id"], title="Finished", status="done", order=-5)
    visit(project, window, colleague)
    target = window.find(f"{DONE} .card")
    drag = ActionChains(window).click_and_hold(window.find(f"{TODO} .card")).move_by_offset(20, 0)
    drag.move_to_element_with_offset(target, 0, -15).move_by_offset(2, 0).release().perform()
    colleague.shows(f"{DONE} .title", "First", "Finished")


def test_change_from_elsewhere_leaves_what_is_being_typed(window, project, task, api):
    visit(project, window)
    window.click(".card")
    window.find("#title").send_keys(" and more")
    create(api, "comments", task=task["id"], text="Meanwhile")
    window.shows("#comments p", "Meanwhile")
    window.click("#close")
    wait_until(lambda: titles(api, project) == ["First and more"], what="the title")


def test_drafts_stay_with_their_record_and_outlast_the_page_and_a_deletion(window, project, task, api):
    create(api, "tasks", project=project["id"], title="Second", order=2)
    visit(project, window)
    window.click(".card", "First")
    typed = {f"{TODO} input": "A task", "#new-label input": "a label", "#new-comment input": "<b>Half", "#title": "!"}
    for box, text in typed.items():
        window.find(box).send_keys(text)
    window.refresh()
    window.find("#save-title")
    assert [value(window, box) for box in typed] == ["A task", "a label", "<b>Half", "First!"]
    window.click(".card", "Second")
    window.shows(".card .hint", "Draft")
    assert [value(window, box) for box in typed] == ["A task", "", "", "Second"]

    window.click(".card", "First")
    window.find("#title").send_keys("?")
    api.delete(f"/api/tasks/{task['id']}")
    window.shows(".notice blockquote", "<b>Half", "a label", "First!?")
    window.click("#notices button", "Dismiss")
    window.refresh()
    window.shows(".notice blockquote", "a label", "First!?")
    window.shows(".notice p", *2 * ["“First” has been deleted, or you can no longer see it."])
    window.click(".card", "Second")
    assert [value(window, box) for box in typed] == ["A task", "", "", "Second"]


def test_title_that_was_being_typed_when_the_page_closed_can_be_saved(server, window, project, api):
    visit(project, window)
    window.click(".card")
    window.find("#title").send_keys(" and more")
    close_page(window)
    window.get(f"{server.url}/board")
    visit(project, window)
    window.click(".card", "Draft")
    window.click("#save-title")
    wait_until(lambda: titles(api, project) == ["First and more"], what="the title")


def test_edit_that_the_device_cannot_store_is_shown_until_it_is_dismissed(window, project):
    visit(project, window)
    window.execute_script("IDBObjectStore.prototype.put = () => { throw new DOMException('', 'QuotaExceededError') }")
    window.enter(f"{TODO} input", "No room")
    window.shows("#notices blockquote", "No room")
    window.refresh()
    window.shows("#notices blockquote", "No room")
    window.click("#notices button", "Dismiss")
    window.shows(".notice")


def test_two_users_who_move_and_label_one_task_are_told_only_of_a_real_conflict(window, project, task, api):
    labels = {label["name"]: label["id"] for label in records(api, "labels", team=project["team"])}
    path = f"/api/tasks/{task['id']}"
    visit(project, window)
    window.click(".card")
    go_offline(window)
    Select(window.find("#status")).select_by_visible_text("Doing")
    window.click("#labels button", "bug")
    window.shows("#unsent", "2 unsent edits")
    api.patch(path, json={"data": {"status": "doing", "order": 7, "labels": [labels["design"]]}})
    window.set_offline(False)
    window.shows("#unsent")
    window.shows(f"{DOING} .label", "bug", "design")
    assert window.texts("#outbox summary") == ["All your edits are saved."]

    go_offline(window)
    Select(window.find("#status")).select_by_visible_text("Done")
    api.patch(path, json={"data": {"status": "todo", "order": 8}})
    window.set_offline(False)
    window.shows(".notice b", "Not saved: your move of “First” to Done")
    window.shows(".notice p", "Someone else moved it to To do. Retry to go ahead anyway.")
    window.click(".notice button", "Retry")
    wait_until(lambda: api.get(path).json()["data"]["status"] == "done", what="the move")


def test_offline_deletion_stops_for_a_comment_that_was_written_meanwhile(window, colleague, project, api):
    visit(project, window, colleague)
    go_offline(window)
    window.click(".card")
    window.click("#delete")
    accept(window)
    colleague.click(".card")
    colleague.enter("#new-comment input", "Wait!")
    wait_until(lambda: records(api, "comments", task__project=project["id"]), what="the comment")

    window.set_offline(False)
    window.shows(".notice b", "Not saved: your deletion of “First”")
    window.shows(".notice p", "Someone else commented on it. Retry to go ahead anyway.")
    window.click(".card")
    window.shows("#comments p", "Wait!")
    window.click(".notice button", "Retry")
    colleague.shows(".card")


def test_comments_are_on_the_device_only_for_projects_that_were_opened(server, window, project, task, api):
    create(api, "comments", task=task["id"], text="Opened before")
    visit(project, window)
    window.click(".card")
    window.shows("#comments p, #comments-note", "Opened before")
    window.click("#projects a", "Garden")
    window.wait_for_service_worker("board")
    with down(server):
        window.refresh()
        window.shows("#connection", "Offline")
        visit(project, window)
        window.click(".card")
        window.shows("#comments p, #comments-note", "Opened before")
        window.click("#projects a", "Website")
        window.click(".card", "2 comments")
        window.find("#comments-note", "not on this device")
        assert window.texts("#comments p") == []
    window.set_offline(True)
    window.set_offline(False)  # The client then tries again at once.
    window.shows("#comments b, #comments-note", "demo", "demo2")


def test_attachments_that_were_shown_or_uploaded_open_offline(server, window, project, task, api, tmp_path):
    unseen = create(api, "tasks", project=project["id"], title="Unseen", order=2)
    create(api, "tasks", project=project["id"], title="Mine", order=3)
    for one in (task, unseen):
        attach(api, one, "theirs.gif", GIF, "image/gif")
    (tmp_path / "mine.gif").write_bytes(GIF)
    visit(project, window)
    window.click(".card", "First")
    window.find("#preview")
    window.click(".card", "Mine")
    window.find("#file").send_keys(str(tmp_path / "mine.gif"))
    window.shows("#attachment[href], #attachment-note", "mine.gif")
    window.wait_for_service_worker("board")
    with down(server):
        window.refresh()
        for title, name in (("First", "theirs.gif"), ("Mine", "mine.gif")):
            window.click(".card", title)
            assert download(window, tmp_path / "saved", name) == GIF
            window.find("#preview")
        window.click(".card", "Unseen")
        window.shows("#attachment-note, #attachment[href], #preview", "It is not on this device yet.")
    window.set_offline(True)
    window.set_offline(False)
    window.find("#preview")


def test_attached_page_is_saved_and_never_runs(window, project, tmp_path):
    """The bytes are opened as "Open in new tab" would, while they wait to be sent and afterwards."""
    script = "<script>localStorage.ran = true</script>"
    pages = {"a.html": f"<!doctype html>{script}", "a.svg": f'<svg xmlns="http://www.w3.org/2000/svg">{script}</svg>'}
    saved = tmp_path / "saved"

    def open_attachment(*shown):
        window.shows("#attachment[href], #attachment-note", *shown)
        before = set(saved.glob("*"))
        window.execute_script("open(document.querySelector('#attachment').href)")
        wait_until(lambda: {one for one in saved.glob("[!.]*") if not one.suffix} - before, 60, "the download")

    save_downloads(window, saved)
    visit(project, window)
    window.click(".card")
    for name, text in pages.items():
        (tmp_path / name).write_text(text)
        window.execute_cdp_cmd("Network.enable", {})
        window.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*/api/tasks/*", "*/api/batch"]})
        window.find("#file").send_keys(str(tmp_path / name))
        open_attachment(name, "Not sent yet")
        window.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
        open_attachment(name)
    assert window.execute_script("return localStorage.ran") is None


def test_task_is_approved_offline(window, colleague, project):
    visit(project, window, colleague)
    go_offline(window)
    window.click(".card")
    window.click("#approve")
    window.shows("#approve, #approval", "Approved by demo")
    window.shows(f"{DONE} .card .hint", "Approved · Not sent yet")
    window.click("#outbox summary")
    window.shows(".notice b", "Waiting: your approval of “First”")

    window.set_offline(False)
    colleague.click(f"{DONE} .card")
    colleague.shows("#approve, #approval", "Approved by demo")
    window.shows(f"{DONE} .card .hint", "Approved")


def test_read_only_member_has_no_controls_until_they_may_write(server, project):
    with Chromium() as guest:
        log_in(guest, server, "guest")
        visit(project, guest)
        guest.click(".card")
        guest.shows("#read-only", "Read-only")
        guest.shows("#work :is(input, #approve, select:enabled, textarea:read-write, [draggable=true], #delete)")
        server.run("Membership.objects.filter(user__username='guest').update(can_write=True)")
        guest.shows("#read-only")
        guest.find("#new-comment input").send_keys("At last")
        server.run("Membership.objects.filter(user__username='guest').update(can_write=False)")
        guest.shows(".notice :is(p, blockquote)", "You may no longer edit “First”.", "At last")


def test_page_reloads_while_the_server_is_down_and_logging_out_then_erases_nothing(server, window, project, api):
    visit(project, window)
    window.wait_for_service_worker("board")
    with down(server):
        add_task(window, "Meanwhile")
        window.refresh()
        window.shows("#connection", "Offline")
        window.shows(".title", "First", "Meanwhile")
        window.click("#logout button")
        assert accept(window) == "Log out, and lose what you have not sent from the board?"
        assert accept(window) == "Logging out needs the server. Try again when it is back."
    window.refresh()
    window.shows("#connection", "Online")
    window.shows("#unsent")
    assert titles(api, project) == ["First", "Meanwhile"]


def test_stored_page_opens_while_the_server_hangs(server, window, project):
    visit(project, window)
    window.wait_for_service_worker("board")
    with hanging(server):
        window.refresh()
        window.shows(".title", "First")


@pytest.mark.parametrize("page", ["/board", "/"])
def test_logging_out_after_a_second_login_ends_the_session_and_erases_the_board(server, window, project, page):
    visit(project, window)
    window.wait_for_service_worker("board")
    window.find(f"{TODO} input").send_keys("Private thought")
    window.get(server.url + page)
    window.find("#connection", "Online" if page == "/board" else "Live")
    token = window.get_cookie("csrftoken")["value"]
    window.run(LOG_IN_AGAIN)
    assert window.get_cookie("csrftoken")["value"] != token
    assert "Garden" in window.run(STORED)

    window.click("#logout button")
    accept(window)
    window.find("#login")
    assert window.get_cookie("sessionid") is None
    stored = window.run(STORED)
    assert [text for text in ("Garden", "Private thought", "Log out demo") if text in stored] == []


@pytest.mark.parametrize("how", ["logs in", "logs out"])
def test_stored_page_does_not_open_once_someone_uses_the_admin(server, how):
    with Chromium() as window:
        log_in(window, server, "demo" if how == "logs in" else "admin")
        window.wait_for_service_worker("board")
        window.get(f"{server.url}/admin/")
        if how == "logs in":
            window.log_in("admin", "fieldspace")
            window.find("#user-tools")
        else:
            window.click("#logout-form button")
            window.find("#login")
        with down(server):
            with contextlib.suppress(WebDriverException):  # The driver reports only some network errors.
                window.get(f"{server.url}/board")
            wait_until(lambda: window.execute_script("return location.protocol") == "chrome-error:", 60, "no page")
