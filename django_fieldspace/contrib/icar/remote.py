"""HTTP requests to a remote dataset, with limits and retries."""

from __future__ import annotations

import base64
import http.client
import json
import re
import ssl
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit, urlunsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3.exceptions import HTTPError, InvalidHeader, LocationValueError, MaxRetryError
from urllib3.util import Retry

from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.models import documents

CHUNK_BYTES = 1024 * 1024
#: Failures that another try cannot cure.
PERMANENT_ERRORS = (
    ssl.SSLCertVerificationError,
    http.client.InvalidURL,
    LocationValueError,
    UnicodeError,
)

TRANSIENT_STATUSES = frozenset({408, 425, 429, 500, 502, 503, 504})
FIRST_WAIT_SECONDS = 0.75
#: A run does not wait longer than this for a ``Retry-After``. It ends, and says when to come back.
MAX_WAIT_SECONDS = 300

MAX_REDIRECTS = 5
#: No more of a refusal's body is parsed.
LONGEST_ERROR = 1024 * 1024
GET_REDIRECTS = frozenset({301, 302, 303, 307, 308})
#: The others turn a POST into a GET, whose 200 would pass for a delivery.
POST_REDIRECTS = frozenset({307, 308})


class ExchangeError(Exception):
    """The exchange stopped. ``transient`` means that a later try may work with nothing changed."""

    def __init__(
        self, message: str, *, status: int = 0, transient: bool = False, wait: float | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.transient = transient
        #: The seconds that the remote asked for with ``Retry-After``.
        self.wait = wait


@dataclass(frozen=True)
class RemoteResponse:
    url: str
    status: int
    headers: urllib3.HTTPHeaderDict
    body: bytes

    def header(self, name: str) -> str:
        """Return the header's first value, or an empty string."""
        values = self.headers.getlist(name)
        return values[0].strip() if values else ""

    def json(self) -> Any:
        try:
            return documents.loads(documents.decode(self.body), get_icar_settings().value_limit())
        except documents.DocumentError as error:
            raise ExchangeError(f"The response from {without_query(self.url)} {error}") from error


class Remote:
    """A remote dataset. Requests go only to its scheme, host and port, whatever it answers."""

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
        self.timeout = timeout

    def resolve(self, base: str, reference: str) -> str | None:
        """Return the URL that a reference stands for, or None if that is on another server."""
        try:
            url = quote(urljoin(base, reference), safe="%/:?&=@[]+,;$!*'()")
            return url if _server_of(url) == _server_of(self.url) else None
        except ValueError:
            return None

    def request(
        self, url: str, body: bytes | None = None, headers: dict[str, str] | None = None
    ) -> RemoteResponse:
        """GET, or POST if there is a body, with retries. Anything but a 200 is an error.

        urllib3 counts the tries and works out the waits, but ``urlopen()`` is not left to retry. It
        would read a refusal's body without limits, miss a failure while the body streams, and send
        a token that has since been renewed.
        """
        policy = Retry(
            self.retries, backoff_factor=FIRST_WAIT_SECONDS, backoff_max=60, backoff_jitter=0.5
        )
        while True:
            try:
                return self._follow(url, body, headers or {})
            except ExchangeError as error:
                if not error.transient or is_too_long(error.wait):
                    raise
                try:
                    policy = policy.increment(error=error)
                except MaxRetryError:
                    raise error from error.__cause__
                wait = error.wait
                if wait is None:
                    # urllib3 would make the first retry at once.
                    wait = policy.get_backoff_time() or FIRST_WAIT_SECONDS
                self.warn(f"{error} Retry {len(policy.history)} of {self.retries} in {wait:.1f} s.")
                time.sleep(wait)

    def _follow(self, url: str, body: bytes | None, headers: dict[str, str]) -> RemoteResponse:
        redirects = GET_REDIRECTS if body is None else POST_REDIRECTS
        for _ in range(MAX_REDIRECTS + 1):
            response = self._send(url, body, headers)
            if response.status == 200:
                return response
            target = response.header("Location")
            if not target or response.status not in redirects:
                raise _refusal(response)
            resolved = self.resolve(url, target)
            if resolved is None:
                raise ExchangeError(
                    f"{without_query(url)} redirects to another server, {target[:200]!r}. "
                    "If you trust it, give its URL."
                )
            url = resolved
        raise ExchangeError(f"{self.url} redirects more than {MAX_REDIRECTS} times.")

    def _send(self, url: str, body: bytes | None, headers: Mapping[str, str]) -> RemoteResponse:
        """Send one request, to the dataset's own server: ``url`` chooses only the path."""
        headers = {"Accept": "application/json", "User-Agent": "django-fieldspace", **headers}
        if body is not None:
            headers["Content-Type"] = "application/json"
        authorization = self.authorization()
        if authorization:
            headers["Authorization"] = authorization
        try:
            # A pool for each request: one kept between rounds would hold dead connections.
            with _pools_for(self.url).connection_from_url(self.url) as pool:
                raw = pool.urlopen(
                    "GET" if body is None else "POST",
                    _path_and_query(url),
                    body,
                    {**headers, "Connection": "close"},
                    retries=False,
                    redirect=False,
                    timeout=self.timeout,
                    preload_content=False,
                    decode_content=False,
                )
                with raw:
                    return RemoteResponse(url, raw.status, raw.headers, self._read(raw))
        except (HTTPError, OSError, http.client.HTTPException, UnicodeError) as error:
            raise _failure(url, error) from error

    def _read(self, response: urllib3.BaseHTTPResponse) -> bytes:
        # The socket's timeout alone would let a server drip bytes for ever.
        deadline = time.monotonic() + self.timeout
        limit = get_icar_settings().MAX_RESPONSE_BYTES
        received = bytearray()
        while chunk := response.read1(CHUNK_BYTES):
            received += chunk
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            if len(received) > limit:
                raise ExchangeError(
                    f"{self.url} sent more than {limit} bytes in one response (MAX_RESPONSE_BYTES)."
                )
        return bytes(received)


def _server_of(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    # Parsers disagree about the host of a URL that holds credentials, so it matches none.
    host = None if "@" in parts.netloc else parts.hostname
    default_port = 443 if parts.scheme == "https" else 80
    return parts.scheme, host, parts.port or default_port


def _dataset_url(given: str) -> str:
    try:
        parts = urlsplit(given.strip())
        scheme, host, _port = _server_of(given.strip())
    except ValueError as error:
        raise ExchangeError(f"The URL cannot be read: {error}.") from error
    if "@" in parts.netloc:
        raise ExchangeError(
            "The URL holds credentials, and URLs are stored and shown. Use --user or --token."
        )
    if scheme not in ("http", "https") or not host or parts.query or len(given) > 500:
        raise ExchangeError(
            "Give the remote dataset's URL with no query, "
            "such as https://example.com/datasets/animals."
        )
    path = re.sub(r"(/datasets?/[^/]+)/(changes|resources)$", r"\1", parts.path.rstrip("/"))
    return urlunsplit((scheme, parts.netloc.lower(), quote(path, safe="%/:@"), "", ""))


def _pools_for(url: str) -> urllib3.PoolManager:
    """Use a proxy only for HTTPS. That gets a tunnel, so the proxy never sees the credentials."""
    parts = urlsplit(url)
    proxy = getproxies().get("https")
    if parts.scheme != "https" or not proxy or proxy_bypass(parts.netloc):
        return urllib3.PoolManager()

    # Read as Python's urllib reads it: plain HTTP whatever the scheme, and by default port 443.
    credentials, _, address = proxy.split("://", 1)[-1].rpartition("@")
    server = urllib3.util.parse_url(f"http://{address}")
    headers = {}
    if credentials:
        encoded = base64.b64encode(unquote(credentials).encode()).decode()
        headers["Proxy-Authorization"] = f"Basic {encoded}"
    return urllib3.ProxyManager(f"http://{server.host}:{server.port or 443}", proxy_headers=headers)


def _path_and_query(url: str) -> str:
    parts = urlsplit(url)
    path = parts.path or "/"
    return f"{path}?{parts.query}" if parts.query else path


# Describing a failure


def _refusal(response: RemoteResponse) -> ExchangeError:
    message = f"{without_query(response.url)} answered {response.status}"
    reason = _reason(response)
    if reason.strip():
        message += f": {printable(reason).rstrip('.')}"
    message += "."
    wait = requested_wait(response)
    if is_too_long(wait):
        message += f" It asks for a wait of {wait:.0f} s."
    transient = response.status in TRANSIENT_STATUSES
    return ExchangeError(message, status=response.status, transient=transient, wait=wait)


def _reason(response: RemoteResponse) -> str:
    try:
        return str(json.loads(response.body[:LONGEST_ERROR])["error"]["message"])
    except (ValueError, LookupError, TypeError, RecursionError):
        is_markup = response.body[:LONGEST_ERROR].lstrip().startswith(b"<")
        return "" if is_markup else response.body[:500].decode(errors="replace")


def printable(text: str) -> str:
    """Clean up the remote's text, which goes to a terminal and to the database."""
    cleaned = "".join(char if char.isprintable() else " " for char in text[:500])
    return " ".join(cleaned.split())


def without_query(url: str) -> str:
    """Return a URL as a message shows it. Its query holds a long token."""
    return url.partition("?")[0]


def _failure(url: str, error: Exception) -> ExchangeError:
    cause = _cause_of(error)
    if isinstance(cause, http.client.IncompleteRead):
        reason = "the response was cut short"
    else:
        reason = printable(str(cause) or repr(cause))
    message = f"The request to {without_query(url)} failed: {reason}."
    return ExchangeError(message, transient=not isinstance(cause, PERMANENT_ERRORS))


def _cause_of(error: BaseException) -> BaseException:
    """Return the error that urllib3 wrapped. Its own messages show connection objects."""
    if not isinstance(error, HTTPError) or isinstance(error, PERMANENT_ERRORS):
        return error
    for inner in (*error.args, error.__cause__):
        if isinstance(inner, Exception):
            return _cause_of(inner)
    return error


def requested_wait(response: RemoteResponse) -> float | None:
    """Return the seconds that ``Retry-After`` asks for, if there is one that can be read."""
    header = response.header("Retry-After")
    if re.fullmatch(r"[0-9]{1,9}\.[0-9]+", header):  # Not standard, so urllib3 refuses it.
        return float(header)
    parser = Retry()
    # Newer releases of urllib3 cut a wait to six hours, and older ones lack the argument.
    parser.retry_after_max = 999_999_999
    try:
        return parser.parse_retry_after(header)
    except (InvalidHeader, ValueError, OverflowError):
        return None


def is_too_long(wait: float | None) -> bool:
    return wait is not None and wait > MAX_WAIT_SECONDS
