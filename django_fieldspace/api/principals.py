"""The principals that a caller has, unless a viewset adds others."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django_fieldspace.api.fastpath import groups
from django_fieldspace.models.sharing import AUTHENTICATED, EVERYONE, principal_of


def default_principals(user: Any) -> list[str]:
    if not getattr(user, "is_authenticated", False):
        return [EVERYONE]
    of_groups = [f"group:{key}" for key in _group_keys(user)]
    return [EVERYONE, AUTHENTICATED, principal_of(user), *of_groups]


def _group_keys(user: Any) -> Iterable[Any]:
    keys = groups.group_keys(user)
    if keys is not None:
        return keys
    if not hasattr(user, "groups"):
        return ()
    return list(user.groups.values_list("pk", flat=True))
