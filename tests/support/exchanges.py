"""Sends the HTTP requests that a page of the manual shows, and compares the answers with the page's."""

import json
import re

#: What differs between runs: a stamp, or a time.
VARYING = re.compile(r"\b\d{13}\b|\d{4}-\d\d-\d\dT[\d:.]+Z")
ANYTHING = "…"


def parse(text):
    head, _, body = text.strip().partition("\n\n")
    first, *lines = head.splitlines()
    return first.split(" ", 2), dict(line.split(": ", 1) for line in lines), body


def matches(shown, real):
    pattern = ".*".join(map(re.escape, shown.split(ANYTHING)))
    return re.fullmatch(pattern, real, re.S) is not None


class Conversation:
    """A stamp on the page stands for the real one that first came in its place, wherever it appears again."""

    def __init__(self):
        self.real = {}
        self.response = None

    def send(self, client, text):
        for shown in sorted(self.real, key=len, reverse=True):
            text = text.replace(shown, self.real[shown])
        (method, url), headers, body = parse(text)
        self.response = client.request(method, url, headers=headers, content=body)

    def expect(self, text):
        """Headers and ``meta`` may be left out, whole or in part. All else must be as shown."""
        response = self.response
        (_, status, *_), headers, body = parse(text)
        context = f"{response.request.method} {response.url} gave\n{response.headers}\n{response.text}"
        assert response.status_code == int(status), context
        for name, value in headers.items():
            assert self._same_text(value, response.headers.get(name, "")), f"{name}: {context}"
        if body:
            assert self._same(json.loads(body), response.json()), context

    def _same(self, shown, real, is_partial=False):
        if shown == ANYTHING:
            return True
        if isinstance(shown, dict) and isinstance(real, dict):
            unshown = set() if is_partial else set(real) - set(shown) - {"meta"}
            return not unshown and all(
                key in real and self._same(shown[key], real[key], key == "meta") for key in shown
            )
        if isinstance(shown, list) and isinstance(real, list):
            return len(shown) == len(real) and all(map(self._same, shown, real))
        return type(shown) is type(real) and self._same_text(str(shown), str(real))

    def _same_text(self, shown, real):
        if ANYTHING in shown:
            self.real[shown] = real
            return matches(shown, real)
        for on_page, in_answer in zip(VARYING.findall(shown), VARYING.findall(real), strict=False):
            if on_page not in self.real and in_answer in self.real.values():
                return False
            self.real.setdefault(on_page, in_answer)
        return VARYING.sub(lambda found: self.real.get(found[0], ""), shown) == real
