"""The ways in which databases differ, as flags. Code reads these, and not a vendor's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DatabaseFeatures:
    """The defaults describe a database that cannot hold synced models."""

    #: A transaction that may write is itself a lock on the whole database.
    has_one_writer: bool = False
    #: A write in a transaction gets its stamp only at commit, or on request.
    stamps_at_commit: bool = False
    #: A schema operation can rebuild a table, which loses its triggers.
    rebuilds_tables: bool = False
    #: Any column can hold any value. Times and UUIDs have no type, and are stored as text.
    has_loose_types: bool = False
    #: A parameter needs a cast to have a column's type, where no column is beside it.
    needs_typed_parameters: bool = False
    #: One connection can wake the others that listen.
    can_notify: bool = False
    #: How often streams read the clocks when no notification can reach them.
    poll_seconds: float = 0.01
