"""One HTTP request over urllib3, with limits on the time and the size of its reply."""

from __future__ import annotations

import base64
import http.client
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3.exceptions import HTTPError, LocationValueError

from django_fieldspace import documents
from django_fieldspace.contrib.icar.client.errors import ExchangeError, printable, without_query
from django_fieldspace.contrib.icar.conf import get_icar_settings

CHUNK_BYTES = 1024 * 1024
#: Failures that another try cannot cure.
LASTING = (ssl.SSLCertVerificationError, http.client.InvalidURL, LocationValueError, UnicodeError)


@dataclass(frozen=True)
class Reply:
    url: str
    status: int
    headers: urllib3.HTTPHeaderDict
    body: bytes

    def header(self, name: str) -> str:
        """Its first value, or an empty string."""
        values = self.headers.getlist(name)
        return values[0].strip() if values else ""

    def json(self) -> Any:
        try:
            return documents.loads(documents.decode(self.body), get_icar_settings().value_limit())
        except documents.DocumentError as error:
            raise ExchangeError(f"The response from {without_query(self.url)} {error}") from error


class Transport:
    """Connects to the server of one dataset, and to no other: a request chooses only its path."""

    def __init__(self, dataset_url: str, timeout: float) -> None:
        self.dataset_url = dataset_url
        self.timeout = timeout

    def send(self, url: str, body: bytes | None, headers: Mapping[str, str]) -> Reply:
        """GET, or POST if there is a body. It is sent once, and follows no redirect."""
        try:
            # A pool for each request: one kept between rounds would hold dead connections.
            with _pools_for(self.dataset_url).connection_from_url(self.dataset_url) as pool:
                response = pool.urlopen(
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
                with response:
                    return Reply(url, response.status, response.headers, self._read(response))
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
                    f"{self.dataset_url} sent more than {limit} bytes in one response "
                    "(MAX_RESPONSE_BYTES)."
                )
        return bytes(received)


def _pools_for(url: str) -> urllib3.PoolManager:
    """Only HTTPS goes through a proxy. That gets a tunnel, so it never sees the credentials."""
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


def _failure(url: str, error: Exception) -> ExchangeError:
    cause = _cause_of(error)
    if isinstance(cause, http.client.IncompleteRead):
        reason = "the response was cut short"
    else:
        reason = printable(str(cause) or repr(cause))
    message = f"The request to {without_query(url)} failed: {reason}."
    return ExchangeError(message, passing=not isinstance(cause, LASTING))


def _cause_of(error: BaseException) -> BaseException:
    """The error that urllib3 wrapped. Its own messages show connection objects."""
    if not isinstance(error, HTTPError) or isinstance(error, LASTING):
        return error
    for inner in (*error.args, error.__cause__):
        if isinstance(inner, Exception):
            return _cause_of(inner)
    return error
