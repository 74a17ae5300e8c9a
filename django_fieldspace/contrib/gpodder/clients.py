"""Works out which client a request comes from."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder.models import NAME_LENGTH, Client, database
from django_fieldspace.digests import digest
from django_fieldspace.documents import UNSTORABLE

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
        """The same across an upgrade, so that a retry after one is not taken for another client."""
        if self.application:
            return digest(f"key {self.application.pk}", 16)
        without_versions = re.sub(r"[\d.]+", "", self.user_agent)
        return digest(without_versions, 16)

    def client(self) -> Client | None:
        """Without a key, a client has a row only once it has broken a rule."""
        if self.application:
            return self.application
        clients = Client.objects.using(database())
        return clients.filter(user=self.user, name=self.user_agent).first()


def application_of(request: HttpRequest) -> Client | None:
    key = _header(request, KEY_HEADER)
    if not key:
        return None
    application = Client.objects.using(database()).filter(key=key).first()
    if application is None:
        message = f"No application is registered with the key in {KEY_HEADER}."
        raise Refusal(403, message, reason="unknown_key")
    return application


def _header(request: HttpRequest, name: str) -> str:
    value = request.headers.get(name, "").strip()
    return UNSTORABLE.sub("\N{REPLACEMENT CHARACTER}", value[:NAME_LENGTH])
