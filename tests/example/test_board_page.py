"""The example's board, as its users work it in Chromium."""

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.select import Select

from tests.support.browsers import Chromium
from tests.support.servers import wait_until

pytestmark = pytest.mark.slow

TODO, DOING, DONE = (f"[data-status={status}]" for status in ("todo", "doing", "done"))
WRITES = """
return performance.getEntriesByType("resource").filter((one) => one.name.endsWith("/batch") && one.responseStatus);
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

    window.get(f"{server.url}/board")
    wait_until(lambda: not window.execute_script("return caches.has('board')"), what="the stored page to go")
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


def test_rename_that_arrives_while_typing_is_a_conflict_that_outlasts_a_reload(window, project, api):
    [task] = records(api, "tasks", project=project["id"])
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
    window.shows("#attachment", "plan é.txt (not sent yet)")
    window.shows("#unsent", "7 unsent edits")

    window.set_offline(False)
    colleague.click(f"{DOING} .card", "Whole")
    colleague.shows(f"{DOING} .label", "bug", "fresh")
    colleague.shows("#comments :is(b, p, button)", "demo", "<img src=x> & more")
    colleague.shows("#attachment", "plan_é.txt")
    assert api.get(colleague.find("#attachment").get_property("href")).text == "Two rows"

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
    """The server sorts the labels, names them in another field, and turns the file into a URL."""
    (tmp_path / "plan.txt").write_text("Two rows")
    visit(project, window)
    go_offline(window)
    add_task(window, "Second")
    for title in ("First", "Second"):
        window.click(".card", title)
        for label in ("writing", "bug", "design"):
            window.click("#labels button", label)
        window.find("#file").send_keys(str(tmp_path / "plan.txt"))
        window.click("#delete")
        window.switch_to.alert.accept()
    window.shows("#unsent", "11 unsent edits")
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


def test_change_from_elsewhere_leaves_what_is_being_typed(window, project, api):
    [task] = records(api, "tasks", project=project["id"])
    visit(project, window)
    window.click(".card")
    window.find("#title").send_keys(" and more")
    create(api, "comments", task=task["id"], text="Meanwhile")
    window.shows("#comments p", "Meanwhile")
    window.click("#close")
    wait_until(lambda: titles(api, project) == ["First and more"], what="the title")

    window.click(".card")
    window.find("#title").send_keys(" still")
    api.delete(f"/api/tasks/{task['id']}")
    window.shows(".notice blockquote", "First and more still")


def test_read_only_member_has_no_controls_until_they_may_write(server, project):
    with Chromium() as guest:
        log_in(guest, server, "guest")
        visit(project, guest)
        guest.click(".card")
        guest.shows("#read-only", "Read-only")
        guest.shows("#work :is(input, select:enabled, textarea:read-write, [draggable=true], #delete)")
        server.run("Membership.objects.filter(user__username='guest').update(can_write=True)")
        guest.shows("#read-only")
        guest.find("#new-comment input")


def test_page_reloads_while_the_server_is_down_but_not_after_logging_out(server, window, project, api):
    visit(project, window)
    window.wait_for_service_worker("board")
    server.kill()
    try:
        add_task(window, "Meanwhile")
        window.refresh()
        window.shows("#connection", "Offline")
        window.shows(".title", "First", "Meanwhile")
        window.click("#logout button")
        window.shows(".notice b", "Still logged in")
    finally:
        server.start()
    window.refresh()
    window.shows("#connection", "Online")
    window.shows("#unsent")
    assert titles(api, project) == ["First", "Meanwhile"]

    window.wait_for_service_worker("board")
    window.click("#logout button")
    window.find("#login")
    wait_until(lambda: not window.execute_script("return caches.has('board')"), what="the stored page to go")
