"""A remote dataset: its URL, its credentials, and which of its links and redirects are followed."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote, urljoin, urlsplit, urlunsplit

from django_fieldspace.contrib.icar.client.errors import ExchangeError, printable, without_query
from django_fieldspace.contrib.icar.client.retries import (
    PASSING_STATUSES,
    is_too_long,
    requested_wait,
    retrying,
)
from django_fieldspace.contrib.icar.client.transport import Reply, Transport

MAX_REDIRECTS = 5
#: No more of a refusal's body is parsed.
LONGEST_ERROR = 1024 * 1024
GET_REDIRECTS = frozenset({301, 302, 303, 307, 308})
#: The others turn a POST into a GET, whose 200 would pass for a delivery.
POST_REDIRECTS = frozenset({307, 308})


class Remote:
    """Requests go only to the dataset's own scheme, host and port, whatever the server says."""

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
        self.authorization = authorization
        self.retries = retries
        self.warn = warn
        self._transport = Transport(self.url, timeout)

    def resolve(self, base: str, reference: str) -> str | None:
        """The URL that a reference stands for, or None if that is on another server."""
        try:
            url = quote(urljoin(base, reference), safe="%/:?&=@[]+,;$!*'()")
            return url if _server_of(url) == _server_of(self.url) else None
        except ValueError:
            return None

    def request(
        self, url: str, body: bytes | None = None, headers: dict[str, str] | None = None
    ) -> Reply:
        """GET, or POST if there is a body. Anything but a 200 is an error."""
        return retrying(lambda: self._follow(url, body, headers or {}), self.retries, self.warn)

    def _follow(self, url: str, body: bytes | None, headers: dict[str, str]) -> Reply:
        redirects = GET_REDIRECTS if body is None else POST_REDIRECTS
        for _ in range(MAX_REDIRECTS + 1):
            reply = self._send(url, body, headers)
            if reply.status == 200:
                return reply
            target = reply.header("Location")
            if not target or reply.status not in redirects:
                raise _refusal(reply)
            resolved = self.resolve(url, target)
            if resolved is None:
                raise ExchangeError(
                    f"{without_query(url)} redirects to another server, {target[:200]!r}. "
                    "If you trust it, give its URL."
                )
            url = resolved
        raise ExchangeError(f"{self.url} redirects more than {MAX_REDIRECTS} times.")

    def _send(self, url: str, body: bytes | None, headers: dict[str, str]) -> Reply:
        headers = {"Accept": "application/json", "User-Agent": "django-fieldspace", **headers}
        if body is not None:
            headers["Content-Type"] = "application/json"
        authorization = self.authorization()
        if authorization:
            headers["Authorization"] = authorization
        return self._transport.send(url, body, headers)


class Server(NamedTuple):
    scheme: str
    host: str | None
    port: int


def _server_of(url: str) -> Server:
    parts = urlsplit(url)
    # Parsers disagree about the host of a URL that holds credentials, so it matches none.
    host = None if "@" in parts.netloc else parts.hostname
    default_port = 443 if parts.scheme == "https" else 80
    return Server(parts.scheme, host, parts.port or default_port)


def _dataset_url(given: str) -> str:
    try:
        parts = urlsplit(given.strip())
        server = _server_of(given.strip())
    except ValueError as error:
        raise ExchangeError(f"The URL cannot be read: {error}.") from error
    if "@" in parts.netloc:
        raise ExchangeError(
            "The URL holds credentials, and URLs are stored and shown. Use --user or --token."
        )
    if server.scheme not in ("http", "https") or not server.host or parts.query or len(given) > 500:
        raise ExchangeError(
            "Give the remote dataset's URL with no query, "
            "such as https://example.com/datasets/animals."
        )
    path = re.sub(r"(/datasets?/[^/]+)/(changes|resources)$", r"\1", parts.path.rstrip("/"))
    return urlunsplit((server.scheme, parts.netloc.lower(), quote(path, safe="%/:@"), "", ""))


def _refusal(reply: Reply) -> ExchangeError:
    message = f"{without_query(reply.url)} answered {reply.status}"
    reason = _reason(reply)
    if reason.strip():
        message += f": {printable(reason).rstrip('.')}"
    message += "."
    wait = requested_wait(reply)
    if is_too_long(wait):
        message += f" It asks for a wait of {wait:.0f} s."
    passing = reply.status in PASSING_STATUSES
    return ExchangeError(message, status=reply.status, passing=passing, wait=wait)


def _reason(reply: Reply) -> str:
    try:
        return str(json.loads(reply.body[:LONGEST_ERROR])["error"]["message"])
    except (ValueError, LookupError, TypeError, RecursionError):
        is_markup = reply.body[:LONGEST_ERROR].lstrip().startswith(b"<")
        return "" if is_markup else reply.body[:500].decode(errors="replace")
