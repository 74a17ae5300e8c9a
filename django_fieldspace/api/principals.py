"""The principals that a caller has, unless a viewset adds others."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db import connections, router
from django.db.models.fields.related_descriptors import ManyToManyDescriptor

from django_fieldspace.models.sharing import AUTHENTICATED, EVERYONE, principal_of


def default_principals(user: Any) -> list[str]:
    if not getattr(user, "is_authenticated", False):
        return [EVERYONE]
    return [EVERYONE, AUTHENTICATED, principal_of(user), *(f"group:{key}" for key in _group_keys(user))]


def _group_keys(user: Any) -> Iterable[Any]:
    """Every request to a shareable model asks, and the ORM takes longer to write this query than it takes to run."""
    groups = getattr(user._meta.model, "groups", None)
    field: Any = groups.field if isinstance(groups, ManyToManyDescriptor) and not groups.reverse else None
    if not (
        field and field.related_model._meta.label == "auth.Group" and field.remote_field.through._meta.auto_created
    ):
        return user.groups.values_list("pk", flat=True) if hasattr(user, "groups") else ()
    connection = connections[router.db_for_read(field.related_model, instance=user)]
    names = (field.m2m_reverse_name(), field.m2m_db_table(), field.m2m_column_name())
    sql = "SELECT {} FROM {} WHERE {} = %s".format(*map(connection.ops.quote_name, names))
    with connection.cursor() as cursor:
        cursor.execute(sql, [user._meta.pk.get_db_prep_value(user.pk, connection)])
        return [key for (key,) in cursor.fetchall()]
