"""When a failed request is tried again. urllib3 counts the tries and works out the waits."""

from __future__ import annotations

import re
import time
from collections.abc import Callable

from urllib3.exceptions import InvalidHeader, MaxRetryError
from urllib3.util import Retry

from django_fieldspace.contrib.icar.client.errors import ExchangeError
from django_fieldspace.contrib.icar.client.transport import Reply

PASSING_STATUSES = frozenset({408, 425, 429, 500, 502, 503, 504})
FIRST_WAIT_SECONDS = 0.75
#: A run does not wait longer than this for a ``Retry-After``. It ends, and says when to come back.
MAX_WAIT_SECONDS = 300


def retrying(attempt: Callable[[], Reply], retries: int, warn: Callable[[str], object]) -> Reply:
    """Call ``attempt`` until it succeeds, or fails for good.

    ``urlopen()`` is not left to retry. It would read a refusal's body without limits, miss a
    failure while the body streams, and send a token that has since been renewed.
    """
    policy = Retry(retries, backoff_factor=FIRST_WAIT_SECONDS, backoff_max=60, backoff_jitter=0.5)
    while True:
        try:
            return attempt()
        except ExchangeError as error:
            if not error.passing or is_too_long(error.wait):
                raise
            try:
                policy = policy.increment(error=error)
            except MaxRetryError:
                raise error from error.__cause__
            wait = error.wait
            if wait is None:
                # urllib3 would make the first retry at once.
                wait = policy.get_backoff_time() or FIRST_WAIT_SECONDS
            warn(f"{error} Retry {len(policy.history)} of {retries} in {wait:.1f} s.")
            time.sleep(wait)


def requested_wait(reply: Reply) -> float | None:
    """The seconds that the reply's ``Retry-After`` asks for, if it has one that can be read."""
    header = reply.header("Retry-After")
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
