"""Headless Chromium, each time with an empty profile."""

import os

from selenium import webdriver
from selenium.common.exceptions import ElementNotInteractableException, StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from tests.support.servers import required, wait_until

#: Chromium loads the address bar's pop-ups even when it is headless, which is half the work of starting it.
POPUPS = "features=WebUIOmniboxPopup,WebUIOmniboxAimPopup"
QUIET = ["background-networking", "component-update", "sync", "gpu", "quic", POPUPS]
VISIBLE = "[...document.querySelectorAll(arguments[0])].filter((one) => one.checkVisibility())"


class Chromium(webdriver.Chrome):
    """It acts as a user does: on what is visible, once it is there."""

    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = required("chromium")
        for argument in ("--headless", "--no-first-run", "--window-size=1200,860", *(f"--disable-{x}" for x in QUIET)):
            options.add_argument(argument)
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        super().__init__(options, webdriver.ChromeService(required("chromedriver")))

    def run(self, script, *arguments):
        """Run a script that may use `await`, and give its result."""
        # The driver cannot report an error whose `code` is text, as the client's are.
        rethrow = "(error) => { throw new Error(error) }"
        return self.execute_script(f"return (async () => {{ {script} }})().catch({rethrow})", *arguments)

    def texts(self, selector):
        return self.execute_script(f"return {VISIBLE}.map((one) => one.textContent.trim())", selector)

    def shows(self, selector, *texts):
        """With no texts, nothing is visible there."""
        try:
            wait_until(lambda: self.texts(selector) == list(texts), 60)
        except AssertionError:
            assert self.texts(selector) == list(texts), selector

    def find(self, selector, text=""):
        script = f"return {VISIBLE}.find((one) => one.textContent.includes(arguments[1]))"
        return wait_until(lambda: self.execute_script(script, selector, text), 60, f"{selector} {text}")

    def click(self, selector, text=""):
        def clicked():
            try:
                self.find(selector, text).click()
            except (StaleElementReferenceException, ElementNotInteractableException):
                return False  # The page drew it again meanwhile.
            return True

        wait_until(clicked, 60, f"a click on {selector} {text}")

    def enter(self, selector, text):
        """Type over what is in a box, and press Enter."""
        box = self.find(selector)
        box.send_keys(Keys.CONTROL, "a")
        box.send_keys(Keys.DELETE, text, Keys.ENTER)

    def log_in(self, username, password):
        self.find("[name=password]")
        self.find_element(By.NAME, "username").clear()
        self.find_element(By.NAME, "username").send_keys(username)
        self.enter("[name=password]", password)

    def set_offline(self, offline):
        """For the tabs that are open. A service worker's own requests still go through."""
        conditions = {"offline": offline, "latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
        current = self.current_window_handle
        for tab in self.window_handles:
            self.switch_to.window(tab)
            self.execute_cdp_cmd("Network.enable", {})
            self.execute_cdp_cmd("Network.emulateNetworkConditions", conditions)
        self.switch_to.window(current)

    def stay_offline(self):
        """A page that is closed or left is online again for a moment, which is time enough to send."""
        self.execute_script("""
        const policy = { httpEquiv: "Content-Security-Policy", content: "connect-src 'none'" };
        document.head.append(Object.assign(document.createElement("meta"), policy));
        """)

    def wait_for_service_worker(self, cache):
        """Until the page is stored. The HTTP cache is then emptied, so that it cannot stand in."""
        script = """
        const worker = (await navigator.serviceWorker.getRegistration())?.active;
        const page = await caches.match(location.pathname, { cacheName: arguments[0], ignoreVary: true });
        return worker?.state === "activated" && Boolean(page);
        """
        wait_until(lambda: self.run(script, cache), 60, "the worker")
        self.execute_cdp_cmd("Network.clearBrowserCache", {})

    def wait_until_stored(self, text):
        """The client shows an edit a moment before IndexedDB has it."""
        script = """
        const { indexedDBStore } = await import("/static/django_fieldspace/client/index.js");
        for (const { name } of await indexedDB.databases()) {
          const shelf = await indexedDBStore().open(name);
          const { changes } = await shelf.load();
          shelf.close();
          if (JSON.stringify(changes).includes(arguments[0])) return true;
        }
        """
        wait_until(lambda: self.run(script, text), 60, f"{text} stored")
