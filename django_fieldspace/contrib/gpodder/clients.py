"""Works out which client a request comes from."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest

from django_fieldspace.api.errors import Refusal
from django_fieldspace.contrib.gpodder.models import NAME_LENGTH, Client, database
from django_fieldspace.documents import UNSTORABLE
from django_fieldspace.tracking.layout import digest

KEY_HEADER = "X-Client-Key"


@dataclass(frozen=True)
class Caller:
    user: Any
    user_agent: str
    application: Client | None

    @classmethod
    def of(cls, request: HttpRequest, user: Any) -> Caller:
        return cls(user, _header(request, "User-Agent"), application_of(request))

    @property
    def uploader(self) -> str:
        """The same across an upgrade, so that a retry after one does not look like another client's."""
        name = f"key {self.application.pk}" if self.application else re.sub(r"[\d.]+", "", self.user_agent)
        return digest(name, 16)

    def client(self) -> Client | None:
        """Without a key, a client has a row only once it has broken a rule."""
        return self.application or Client.objects.using(database()).filter(user=self.user, name=self.user_agent).first()


def application_of(request: HttpRequest) -> Client | None:
    if not (key := _header(request, KEY_HEADER)):
        return None
    if application := Client.objects.using(database()).filter(key=key).first():
        return application
    raise Refusal(403, f"No application is registered with the key in {KEY_HEADER}.", reason="unknown_key")


def _header(request: HttpRequest, name: str) -> str:
    return UNSTORABLE.sub("\N{REPLACEMENT CHARACTER}", request.headers.get(name, "").strip()[:NAME_LENGTH])
