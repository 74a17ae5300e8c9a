"""Reads a user's groups with one statement that is written by hand.

Every request to a shareable model asks, and the ORM takes longer to write this query than the
database takes to run it. That is about a quarter of an unchanged poll.
"""

from __future__ import annotations

from typing import Any

from django.db import connections, router
from django.db.models.fields.related_descriptors import ManyToManyDescriptor

from django_fieldspace.conf import get_settings


def group_keys(user: Any) -> list[Any] | None:
    """Return the keys of the user's groups, or None unless ``groups`` is Django's own field."""
    descriptor = getattr(user._meta.model, "groups", None)
    if not get_settings().FAST_PATHS:
        return None
    if not isinstance(descriptor, ManyToManyDescriptor) or descriptor.reverse:
        return None
    field: Any = descriptor.field
    group = field.related_model
    if group._meta.label != "auth.Group" or not field.remote_field.through._meta.auto_created:
        return None
    connection = connections[router.db_for_read(group, instance=user)]
    quote = connection.ops.quote_name
    sql = (
        f"SELECT {quote(field.m2m_reverse_name())} FROM {quote(field.m2m_db_table())} "
        f"WHERE {quote(field.m2m_column_name())} = %s"
    )
    with connection.cursor() as cursor:
        cursor.execute(sql, [user._meta.pk.get_db_prep_value(user.pk, connection)])
        return [key for (key,) in cursor.fetchall()]
