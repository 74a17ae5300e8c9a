"""The home page and the admin, in headless Chromium."""

import contextlib

import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from tests.support.browsers import Chromium
from tests.support.servers import wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]


@contextlib.contextmanager
def browser(server, user):
    with Chromium() as window:
        window.get(server.url)
        window.find_element(By.NAME, "username").clear()
        window.find_element(By.NAME, "username").send_keys(user)
        window.find_element(By.ID, "login").click()
        shows(window, "#connection", "Live")
        shows(window, "#count", "250")
        yield window


def shows(window, selector, text):
    script = "return document.querySelector(arguments[0])?.textContent"
    wait_until(lambda: window.execute_script(script, selector) == text, what=f"{selector} to be {text!r}")


@pytest.fixture(scope="module")
def windows(server):
    with browser(server, "demo") as one, browser(server, "admin") as two:
        yield one, two


def test_two_windows_stay_in_step(windows):
    one, two = windows
    chosen = one.find_element(By.CSS_SELECTOR, "#videos li:nth-child(3) .name")
    title = chosen.text
    chosen.click()
    shows(two, "#title", title)
    shows(two, "#toggle", "Pause")
    two.find_element(By.ID, "toggle").click()
    shows(one, "#toggle", "Play")


def test_seeking_and_the_queue_reach_the_other_window(windows):
    one, two = windows
    chosen = one.find_element(By.CSS_SELECTOR, "#videos li:nth-child(5) .name")
    chosen.click()
    shows(one, "#title", chosen.text)
    assert one.switch_to.active_element == chosen
    one.find_element(By.ID, "toggle").click()
    shows(one, "#toggle", "Play")
    length = one.find_element(By.CSS_SELECTOR, "#videos li:nth-child(5) .length").text
    one.find_element(By.ID, "seek").send_keys(Keys.END)
    shows(two, "#clock", f"{length} / {length}")

    queued = two.find_element(By.CSS_SELECTOR, "#videos li:nth-child(20) .name").text
    two.find_element(By.CSS_SELECTOR, "#videos li:nth-child(20) .small").click()
    shows(one, "#queue li:last-child .name", queued)
    first = one.find_element(By.CSS_SELECTOR, "#queue .name").text
    one.find_element(By.ID, "next").click()
    shows(two, "#title", first)


def test_admin_edit_appears_without_a_reload_and_as_text(server, windows):
    one, two = windows
    two.get(f"{server.url}/admin/library/video/7/change/")
    two.find_element(By.NAME, "title").clear()
    two.find_element(By.NAME, "title").send_keys("<img src=x> & more")
    two.find_element(By.NAME, "_save").click()
    shows(one, "#videos .name", "<img src=x> & more")


def test_page_polls_while_streams_are_down(server, windows):
    one, _ = windows
    one.execute_cdp_cmd("Network.enable", {})
    one.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*/stream*"]})
    one.refresh()
    shows(one, "#connection", "Polling")
    with server.client("admin") as admin:
        admin.patch("/api/videos/9", json={"data": {"title": "By polling"}})
    shows(one, "#videos .name", "By polling")
    one.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
    one.execute_script("dispatchEvent(new Event('online'))")  # Or the client waits a minute.
    shows(one, "#connection", "Live")
    loaded = one.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert {url.startswith(server.url) for url in loaded} == {True}
