"""A connection that takes none from the pool, and so never waits for one."""

from __future__ import annotations

from typing import Any

from django.db import connections


def own_connection(using: str, postgresql_options: dict[str, Any] | None = None) -> Any:
    """Call this on a thread of your own. The project's options beat those given."""
    usual = connections.create_connection(using)
    options = dict(usual.settings_dict["OPTIONS"])
    if usual.vendor == "postgresql":
        options = {**(postgresql_options or {}), **options, "application_name": "fieldspace hub"}
        options.pop("pool", None)
    settings = {**usual.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}
    # For this thread alone. A receiver of connection_created may look it up by its alias.
    connections[using] = type(usual)(settings, using)
    return connections[using]
