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
    one.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*/api/*stream*"]})
    one.refresh()
    shows(one, "#connection", "Polling")
    with server.client("admin") as admin:
        admin.patch("/api/videos/9", json={"data": {"title": "By polling"}})
    shows(one, "#videos .name", "By polling")
    one.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
    shows(one, "#connection", "Live")
    loaded = one.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert {url.startswith(server.url) for url in loaded} == {True}


def act(server, action, **parameters):
    with server.client("demo") as demo:
        return demo.post(f"/api/actions/{action}", json=parameters).raise_for_status().json()["result"]["new_state"]


def title_of(server, video):
    with server.client(None) as anyone:
        return anyone.get(f"/api/videos/{video}").json()["data"]["title"]


def queue_only(server, *videos):
    for video in act(server, "pause")["queue"]["items"]:
        act(server, "remove_from_queue", item_id=video)
    for video in videos:
        act(server, "add_to_queue", item_id=video)


def test_up_next_is_played_by_a_click_and_at_an_end_and_then_it_stops(server, windows):
    one, _ = windows
    first, second = title_of(server, "50"), title_of(server, "51")
    queue_only(server, "50", "51")
    one.click("#queue .name", second)
    one.shows("#queue .name", first)
    one.shows("#title", second)
    act(server, "seek", position_seconds=10**6)
    one.shows("#title", first)
    one.shows("#queue .name")
    act(server, "seek", position_seconds=10**6)
    one.shows("#toggle", "Play")
    assert one.texts("#clock")[0].startswith("0:00 / ")


def test_six_tabs_share_a_stream_that_outlives_the_tab_that_opened_it(server):
    """With a stream each, they would use up the browser's connections, and no action would be sent."""
    with browser(server, "demo") as window:
        tabs = [window.current_window_handle]
        for _ in range(5):
            window.switch_to.new_window("tab")
            window.get(server.url)
            window.shows("#connection", "Live")
            tabs.append(window.current_window_handle)

        window.switch_to.window(tabs[0])
        window.click("nav a", "Board")
        window.shows("#connection", "Online")
        window.switch_to.window(tabs[-1])
        window.click("#videos .name", title_of(server, "60"))
        window.shows("#title", title_of(server, "60"))

        window.switch_to.window(tabs[1])
        window.close()
        window.switch_to.window(tabs[-1])
        act(server, "play", item_id="61")
        window.shows("#title", title_of(server, "61"))


def test_a_listener_is_told_why_the_controls_are_off_until_another_tab_logs_in(server):
    with browser(server, "guest") as window:
        assert "your account can only listen" in window.find("#refusal").text
        window.shows("main :is(button, #seek):enabled")

        player = window.current_window_handle
        window.switch_to.new_window("tab")
        window.get(f"{server.url}/admin/")
        window.log_in("admin", "fieldspace")
        window.find("#logout-form")
        window.close()
        window.switch_to.window(player)
        window.shows("#logout", "Log out admin")
        window.click("#videos .name", title_of(server, "70"))
        window.shows("#title", title_of(server, "70"))


def test_only_staff_get_a_link_to_the_admin_whose_login_would_replace_anothers(server, windows):
    one, two = windows
    two.get(server.url)
    two.shows("a[href^='/admin/']", "Admin")
    one.shows("a[href^='/admin/']")
    assert "in a private window" in one.find(".hint").text


def test_a_phone_shows_whole_titles_and_has_room_to_seek(windows):
    one, _ = windows
    one.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    )
    cut_off = "return [...document.querySelectorAll('html, .name')].filter((one) => one.scrollWidth > one.clientWidth)"
    try:
        assert one.run(cut_off) == []
        assert 300 < one.find("#seek").size["width"] < 375
    finally:
        one.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
