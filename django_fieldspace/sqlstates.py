"""PostgreSQL's error codes, whichever driver reports them."""

DEADLOCK = "40P01"


def sqlstate(error: BaseException) -> str | None:
    """The code behind one of Django's database errors."""
    cause = error.__cause__
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
