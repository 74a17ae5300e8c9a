"""Describes our authenticators to drf-spectacular. Imported only where that is installed."""

from __future__ import annotations

from typing import Any

from drf_spectacular.extensions import OpenApiAuthenticationExtension

from django_fieldspace import compat
from django_fieldspace.api.openapi.vocabulary import DescribedAuthentication, Schema


class DescribedScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    target_class = DescribedAuthentication
    match_subclasses = True

    def __init__(self, target: DescribedAuthentication) -> None:
        super().__init__(target)  # type: ignore[no-untyped-call]
        self._schemes = dict(filter(None, [target.security_scheme]))
        self.name = list(self._schemes)

    def get_security_requirement(self, auto_schema: Any) -> list[dict[str, list[Any]]]:
        return [{name: []} for name in self._schemes]

    def get_security_definition(self, auto_schema: Any) -> list[Schema]:
        return list(self._schemes.values())


# Several classes speak Basic, or Bearer, under one name.
compat.allow_shared_scheme_names(DescribedAuthentication)
