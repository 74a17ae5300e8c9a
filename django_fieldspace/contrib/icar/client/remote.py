"""HTTP to one remote server: its credentials, timeouts and retries."""

from __future__ import annotations

import http.client
import json
import random
import re
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from email.message import Message
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote, urljoin, urlsplit, urlunsplit

from django_fieldspace import documents

PASSING = frozenset({408, 425, 429, 500, 502, 503, 504})
MAX_REDIRECTS = 5
MAX_RESPONSE_BYTES = 256 * 1024 * 1024
#: A run does not wait longer than this for a ``Retry-After``. It ends, and says when to come back.
MAX_WAIT_SECONDS = 300


class ExchangeError(Exception):
    """The exchange stopped. ``passing`` means that a later try may work with nothing changed."""

    def __init__(self, message: str, *, status: int = 0, passing: bool = False, wait: float | None = None) -> None:
        super().__init__(message)
        self.status, self.passing, self.wait = status, passing, wait


@dataclass(frozen=True)
class Reply:
    url: str
    headers: Message
    body: bytes

    def json(self) -> Any:
        try:
            return documents.loads(documents.decode(self.body))
        except documents.DocumentError as error:
            raise ExchangeError(f"The response from {self.url.partition('?')[0]} {error}") from error


class Remote:
    """A remote dataset. Requests go only to its own scheme, host and port, whatever the server says."""

    def __init__(
        self,
        url: str,
        authorization: Callable[[], str | None] = lambda: None,
        *,
        timeout: float = 60,
        retries: int = 5,
        warn: Callable[[str], object] = lambda message: None,
    ) -> None:
        self.url = _dataset_url(url)
        self.authorization, self.timeout, self.retries, self.warn = authorization, timeout, retries, warn
        # These handlers follow no redirect. A proxy gets only a tunnel, so it never sees the credentials.
        self._opener = urllib.request.OpenerDirector()
        proxies = {scheme: proxy for scheme, proxy in urllib.request.getproxies().items() if scheme == "https"}
        self._opener.add_handler(urllib.request.ProxyHandler(proxies))
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())

    def resolve(self, base: str, link: str) -> str | None:
        """The URL that a link stands for, or None if that is somewhere else."""
        try:
            url = quote(urljoin(base, link), safe="%/:?&=@[]+,;$!*'()")
            return url if _origin(url) == _origin(self.url) else None
        except ValueError:
            return None

    def request(self, url: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> Reply:
        """GET, or POST if there is a body. Anything but a 200 is an error."""
        attempt = 0
        while True:
            try:
                return self._follow(url, body, headers or {})
            except ExchangeError as error:
                if not error.passing or attempt >= self.retries or (error.wait or 0) > MAX_WAIT_SECONDS:
                    raise
                wait = min(2.0**attempt, 60) * random.uniform(0.5, 1) if error.wait is None else error.wait
                attempt += 1
                self.warn(f"{error} Retry {attempt} of {self.retries} in {wait:.1f} s.")
                time.sleep(wait)

    def _follow(self, url: str, body: bytes | None, headers: dict[str, str]) -> Reply:
        for _ in range(MAX_REDIRECTS + 1):
            status, reply = self._send(url, body, headers)
            if status == 200:
                return reply
            where, target = url.partition("?")[0], reply.headers.get("Location")
            # Other redirects turn a POST into a GET, whose 200 would pass for a delivery.
            if not target or status not in ((307, 308) if body is not None else (301, 302, 303, 307, 308)):
                wait = _retry_after(reply.headers.get("Retry-After"))
                message = f"{where} answered {status}{_reason(reply)}"
                if wait and wait > MAX_WAIT_SECONDS:
                    message += f" It asks for a wait of {wait:.0f} s."
                raise ExchangeError(message, status=status, passing=status in PASSING, wait=wait)
            if (resolved := self.resolve(url, target)) is None:
                problem = f"{where} redirects to another server, {target[:200]!r}. If you trust it, give its URL."
                raise ExchangeError(problem)
            url = resolved
        raise ExchangeError(f"{self.url} redirects more than {MAX_REDIRECTS} times.")

    def _send(self, url: str, body: bytes | None, headers: dict[str, str]) -> tuple[int, Reply]:
        headers = {"Accept": "application/json", "User-Agent": "django-fieldspace", **headers}
        if body is not None:
            headers["Content-Type"] = "application/json"
        if authorization := self.authorization():
            headers["Authorization"] = authorization
        try:
            with self._opener.open(urllib.request.Request(url, body, headers), timeout=self.timeout) as response:
                return response.status, Reply(url, response.headers, self._read(response))
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            lasting = isinstance(cause, ssl.SSLCertVerificationError | http.client.InvalidURL | UnicodeError)
            message = f"The request to {url.partition('?')[0]} failed: {_printable(str(cause) or repr(cause))}."
            raise ExchangeError(message, passing=not lasting) from error

    def _read(self, response: http.client.HTTPResponse) -> bytes:
        """The socket's timeout alone would let a server drip bytes for ever."""
        deadline, received = time.monotonic() + self.timeout, bytearray()
        while chunk := response.read1(1 << 20):
            received += chunk
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            if len(received) > MAX_RESPONSE_BYTES:
                raise ExchangeError(f"{self.url} sent more than {MAX_RESPONSE_BYTES} bytes in one response.")
        if response.length:
            raise ConnectionError("the response was cut short")
        return bytes(received)


def _dataset_url(given: str) -> str:
    try:
        parts = urlsplit(given.strip())
        scheme, host, _ = _origin(given.strip())
    except ValueError as error:
        raise ExchangeError(f"The URL cannot be read: {error}.") from error
    if "@" in parts.netloc:
        raise ExchangeError("The URL holds credentials, and URLs are stored and shown. Use --user or --token.")
    path = re.sub(r"(/datasets?/[^/]+)/(changes|resources)$", r"\1", parts.path.rstrip("/"))
    if scheme not in ("http", "https") or not host or parts.query or len(given) > 500:
        raise ExchangeError(
            "Give the remote dataset's URL with no query, such as https://example.com/datasets/animals."
        )
    return urlunsplit((scheme, parts.netloc.lower(), quote(path, safe="%/:@"), "", ""))


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    host = None if "@" in parts.netloc else parts.hostname
    return parts.scheme, host, parts.port or (443 if parts.scheme == "https" else 80)


def _retry_after(header: str | None) -> float | None:
    text = (header or "").strip()
    if re.fullmatch(r"\d{1,9}(\.\d+)?", text, re.ASCII):
        return float(text)
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return max((moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0)


def _reason(reply: Reply) -> str:
    try:
        text = str(json.loads(reply.body)["error"]["message"])
    except (ValueError, LookupError, TypeError, RecursionError):
        text = "" if reply.body.lstrip().startswith(b"<") else reply.body[:500].decode(errors="replace")
    return f": {_printable(text).rstrip('.')}." if text.strip() else "."


def _printable(text: str) -> str:
    """The remote's words go to a terminal and to the database."""
    return " ".join("".join(char if char.isprintable() else " " for char in text[:500]).split())
