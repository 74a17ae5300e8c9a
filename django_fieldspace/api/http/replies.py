"""What a read or a write has to say, before a protocol puts it in its envelope."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Record = dict[str, Any]
Permissions = dict[str, list[str]]


@dataclass(frozen=True)
class Reply:
    #: None for a reply with no body.
    data: Any
    headers: Mapping[str, str]
    status: int = 200
    permissions: Permissions | None = None
    meta: Mapping[str, Any] = field(default_factory=dict)


def tombstone(key: Any, last_modified: int) -> Record:
    return {"id": str(key), "last_modified": last_modified, "deleted": True}


def is_tombstone(record: Record) -> bool:
    return record.get("deleted") is True and record.keys() == {"id", "last_modified", "deleted"}
