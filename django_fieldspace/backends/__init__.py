"""All that differs between databases. No code outside this package asks for a vendor.

``sqlite`` and ``postgresql`` have the same files. Other code reads ``features_for()``, or calls
``operations_for()`` or ``transactions.tracker_for()``.
"""

from typing import Any

from django import db
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.backends.features import DatabaseFeatures
from django_fieldspace.backends.operations import NOT_TEXT, Comparison, DatabaseOperations
from django_fieldspace.backends.postgresql.operations import PostgreSQLOperations
from django_fieldspace.backends.sqlite.operations import SQLiteOperations
from django_fieldspace.declarations import AnyField, value_field

OPERATIONS: dict[str, type[DatabaseOperations]] = {
    "postgresql": PostgreSQLOperations,
    "sqlite": SQLiteOperations,
}

_comparisons: dict[tuple[str | None, ...], Comparison | None] = {}


def operations_for(database: str | BaseDatabaseWrapper) -> DatabaseOperations:
    """Return the operations of a connection or an alias, even if its database is not supported."""
    connection = db.connections[database] if isinstance(database, str) else database
    return OPERATIONS.get(connection.vendor, DatabaseOperations)(connection)


def features_for(database: str | BaseDatabaseWrapper) -> DatabaseFeatures:
    return operations_for(database).features


def prepare_connection(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    """Receive ``connection_created``."""
    operations_for(connection).prepare_connection()


def comparison_of(field: AnyField, using: str) -> Comparison | None:
    """Return how a column compares, or None for an ordinary one. A process asks only once."""
    if isinstance(value_field(field), NOT_TEXT):
        return None
    database = str(db.connections[using].settings_dict["NAME"])
    key = (using, database, field.model._meta.db_table, field.column)
    if key not in _comparisons:
        _comparisons[key] = operations_for(using).comparison_of(field)
    return _comparisons[key]


def forget_comparisons() -> None:
    _comparisons.clear()


def is_too_complex(error: Exception) -> bool:
    """Whether a database refused a statement for its size or complexity."""
    return any(kind.is_too_complex(error) for kind in OPERATIONS.values())


def is_unavailable(error: Exception) -> bool:
    """Whether an error means that a database is busy or cannot be reached."""
    if not isinstance(error, db.OperationalError | db.InterfaceError):
        return False
    return not any(kind.is_mistake(error) for kind in OPERATIONS.values())
