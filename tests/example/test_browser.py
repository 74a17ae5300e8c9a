"""The home page and the admin, in headless Chromium."""

import contextlib
import os

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.servers import required, wait_until

pytestmark = pytest.mark.sqlite

QUIET = ["background-networking", "component-update", "sync", "gpu", "quic"]


@contextlib.contextmanager
def browser(server, user):
    options = webdriver.ChromeOptions()
    options.binary_location = required("chromium")
    for argument in ("--headless", "--no-first-run", "--window-size=1200,860", *(f"--disable-{x}" for x in QUIET)):
        options.add_argument(argument)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(required("chromedriver"))) as window:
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
    shows(one, "#connection", "Live")
    loaded = one.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert {url.startswith(server.url) for url in loaded} == {True}
