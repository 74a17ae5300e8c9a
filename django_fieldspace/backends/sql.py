"""Quoting and error codes for SQL that is written by hand."""

DEADLOCK = "40P01"


def literal(text: str) -> str:
    """Quote a label for a trigger's body, where values cannot be bound."""
    return "'" + text.replace("'", "''") + "'"


def quote(name: str) -> str:
    """Quote an identifier as Django does, which leaves a ``db_table`` that is already quoted."""
    return name if name.startswith('"') and name.endswith('"') else f'"{name}"'


def sqlstate(error: BaseException) -> str | None:
    """Return the SQLSTATE behind one of Django's database errors, from whichever driver."""
    cause = error.__cause__
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
