"""The id of a prepared response.

It is the signed description of a window, so nothing is stored or cleaned up.
"""

from __future__ import annotations

import time
from dataclasses import astuple, dataclass
from typing import Any

from django.core import signing

from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.windows import Window


@dataclass(frozen=True)
class Prepared:
    since: int
    until: int
    #: The key of the device whose cursor moves on delivery.
    device: int | None
    expires: float

    @classmethod
    def of(cls, window: Window, device: int | None) -> Prepared:
        expires = round(time.time() + gpodder_settings().PREPARED_SECONDS, 3)
        return cls(window.since, window.until, device, expires)

    @classmethod
    def from_id(cls, user: Any, text: str) -> Prepared | None:
        """None unless this server issued the id to this user."""
        try:
            return cls(*_signer(user).unsign_object(text))
        except signing.BadSignature:
            return None

    def id_for(self, user: Any) -> str:
        return _signer(user).sign_object(astuple(self))

    @property
    def expired(self) -> bool:
        return time.time() >= self.expires


def _signer(user: Any) -> signing.Signer:
    return signing.Signer(sep=".", salt=f"fieldspace.gpodder.prepared.{user.pk}")
