"""The offline tutorial, followed from the wheel, with its numbered steps done in Chromium."""

import contextlib

import pytest
from selenium.common.exceptions import WebDriverException

from tests.production.test_packaging import repository, virtual_environment, wheel  # noqa: F401
from tests.support.browsers import Chromium
from tests.support.manual import Student, page
from tests.support.servers import wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]  # The tutorial uses SQLite, so once is enough.

LONG = "x" * 41
LIVE = "live, 0 unsent"
POST = """
const headers = { "X-CSRFToken": (await cookieStore.get("csrftoken")).value };
await fetch(arguments[0], { method: "POST", headers, body: new URLSearchParams("username=ann&password=secret") });
"""


def test_offline_tutorial_works_from_the_wheel(virtual_environment, tmp_path):  # noqa: F811
    with Student(tmp_path, virtual_environment) as student, Chromium() as one, Chromium() as two:
        student.follow(page("docs/offline.md", end="## Open it offline"))
        try_it(student, one, two)
        student.follow(page("docs/offline.md", start="## Open it offline", end="## Log out"))
        open_it_offline(student, one, two)
        student.follow(page("docs/offline.md", start="## Log out"))
        log_out(student, one, two)


def add(window, text):
    window.enter("[name=text]", text)


def reload_with_shift(window):
    window.execute_cdp_cmd("Network.clearBrowserCache", {})
    window.refresh()
    window.shows("#status", LIVE)


def try_it(student, one, two):
    for window in (one, two):
        window.get(f"{student.url}/todo/")
        window.log_in("ann", "secret")
        window.shows("#status", LIVE)
    add(one, "<b>Apples</b>")
    two.shows("#items label", "<b>Apples</b>")
    one.shows("#status", LIVE)

    student.stop()
    add(one, "Bread")
    one.click("#items input")
    one.shows("#status", "offline, 2 unsent")
    student.serve()
    two.shows("#items label", "<b>Apples</b>", "Bread")
    two.shows("#items label:has(:checked)", "<b>Apples</b>")

    add(one, LONG)
    one.shows("#problems span", f"Not saved: {LONG} (text: Ensure this field has no more than 40 characters.)")
    one.click("#problems button", "Discard")
    one.shows("#problems li")
    two.click("#items button")
    one.shows("#items label", "Bread")


def open_it_offline(student, one, two):
    reload_with_shift(one)
    one.wait_for_service_worker("todo")
    student.stop()
    add(one, "Cheese")
    one.wait_until_stored("Cheese")
    one.refresh()
    one.shows("#items label", "Bread", "Cheese")
    one.shows("#status", "offline, 1 unsent")

    one.get("about:blank")
    student.serve()
    one.get(f"{student.url}/todo/")
    two.refresh()
    two.shows("#items label", "Bread", "Cheese")


def log_out(student, one, two):
    student.serve()
    for window in (one, two):
        window.execute_script("return caches.delete('todo')")  # To know when the new page is stored.
        reload_with_shift(window)
        window.wait_for_service_worker("todo")
    one.run(POST, "/accounts/login/?next=/todo/")  # The page's CSRF token is now stale.
    one.click("#logout button")
    one.find("[name=password]")
    two.run(POST, "/accounts/logout/?next=/todo/")  # As another page of the site would.
    student.stop()
    for window in (one, two):
        does_not_open(student, window)


def does_not_open(student, window):
    with contextlib.suppress(WebDriverException):  # The driver reports only some network errors.
        window.get(f"{student.url}/todo/")
    wait_until(lambda: window.execute_script("return location.protocol") == "chrome-error:", 60, "no page")
