"""Restoring, sharing and purging in headless Chromium, against the example's server."""

import pytest
from selenium.webdriver.common.by import By

from django_fieldspace.testing import Replica
from tests.support.browsers import Chromium
from tests.support.servers import wait_until

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

TEXT = "return document.readyState === 'complete' && document.querySelector(arguments[0])?.innerText || ''"
LINES = """
return [...document.querySelectorAll('time')].map((time) => new Set([...time.getClientRects()].map((r) => r.top)).size)
"""
COLOURS = "const style = getComputedStyle(document.querySelector(arguments[0])); return [style.color, style.background]"


@pytest.fixture(scope="module")
def window(server):
    with Chromium() as window:
        window.set_window_size(1200, 1200)
        window.get(f"{server.url}/admin/")
        find(window, "[name=username]").send_keys("admin")
        find(window, "[name=password]").send_keys("fieldspace\n")
        shows(window, "#content h1", "Site administration")
        yield window


def find(window, selector):
    return window.find_element(By.CSS_SELECTOR, selector)


def shows(window, selector, text):
    wait_until(lambda: text in window.execute_script(TEXT, selector), 60, f"{selector} to show {text!r}")


def test_deleted_record_is_restored_from_its_page(server, window):
    with server.client("admin") as client:
        client.delete("/api/videos/7").raise_for_status()
        window.get(f"{server.url}/admin/library/video/?show=deleted")
        find(window, "#result_list tbody th a").click()
        shows(window, ".fieldspace-deleted", "This record is deleted.")
        assert window.find_elements(By.CSS_SELECTOR, "#video_form input:not([type=hidden])") == []
        colours = []
        for theme in ("light", "dark"):
            window.execute_script("document.documentElement.dataset.theme = arguments[0]", theme)
            colours += window.execute_script(COLOURS, ".fieldspace-deleted")
        assert len(set(colours)) == 4
        find(window, "[value=Restore]").click()
        shows(window, ".messagelist", "Restored 1 record.")
        title = client.get("/api/videos/7").json()["data"]["title"]
        assert find(window, "[name=title]").get_attribute("value") == title


def test_record_is_shared_with_the_picker_and_taken_back(server, window):
    with server.client("demo") as demo, server.client("guest") as guest:
        key = demo.post("/api/articles", json={"data": {"title": "For a guest"}}).json()["data"]["id"]
        replica = Replica(guest, "/api/articles")
        replica.poll()
        window.get(f"{server.url}/admin/library/article/{key}/change/")
        find(window, ".field-shared_read .select2-search__field").send_keys("gues")
        shows(window, ".select2-results__option--highlighted", "guest (user)")
        find(window, ".field-shared_read .select2-search__field").send_keys("\n")
        shows(window, ".field-shared_read .select2-selection__choice", "guest (user)")
        find(window, "[name=_continue]").click()
        shows(window, ".messagelist", "changed successfully")
        assert [record["title"] for record in replica.poll()] == ["For a guest"]
        shows(window, ".field-shared_read .select2-selection__choice", "guest (user)")
        find(window, ".field-shared_read .select2-selection__choice__remove").click()
        find(window, "[name=title]").click()  # Closes the list, which lies over the buttons.
        find(window, "[name=_save]").click()
        shows(window, "#content h1", "Select article")
        replica.poll()
        assert key not in replica.records


def test_tombstones_are_purged_after_a_confirmation(server, window):
    with server.client("admin") as client:
        replica = Replica(client, "/api/videos")
        replica.poll()
        client.delete("/api/videos/9").raise_for_status()
        window.get(f"{server.url}/admin/django_fieldspace/clock/")
        find(window, "a[href$='library.video/purge/']").click()
        shows(window, "#content h1", "Purge tombstones: Videos")
        find(window, "[name=days]").clear()
        find(window, "[name=days]").send_keys("0\n")
        shows(window, "#content", "This cannot be undone.")
        find(window, "[value='Yes, purge']").click()
        shows(window, ".messagelist", "Videos: purged")
        assert set(window.execute_script(LINES)) == {1}
        replica.poll()
        assert (replica.resyncs, "9" in replica.records) == (1, False)


def test_deleted_parents_are_named_without_the_scopes_own_column(server, window):
    code = "task = Task.objects.first(); task.project.team.delete(); print(task.pk)"
    window.get(f"{server.url}/admin/board/task/{server.run(code).strip()}/change/")
    shows(window, ".fieldspace-deleted", "Its project is deleted too")
    assert find(window, ".fieldspace-deleted").text.count("deleted too") == 1
