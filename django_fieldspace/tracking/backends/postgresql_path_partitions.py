"""Finds the partitioned tables along a scope's path that its triggers cannot keep up with."""

from collections.abc import Iterator

from django_fieldspace.quoting import quote
from django_fieldspace.tracking.backends import postgresql_catalog as catalog
from django_fieldspace.tracking.backends.base import Obstacle, Tracker
from django_fieldspace.tracking.paths import ScopePath

PARTITIONED_BY_SCOPE = "fieldspace.W211"
LOOSE_PARTITIONS = "fieldspace.W221"

# No trigger fires for the rows of a partition that comes or goes. A foreign key makes sure that
# no row is below those.
IS_LOOSE = """
SELECT relkind = 'p' AND NOT EXISTS (
    SELECT FROM pg_constraint
    JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    WHERE contype = 'f' AND confrelid = pg_class.oid
        AND conrelid = to_regclass(%s) AND attname = %s
) FROM pg_class WHERE oid = to_regclass(%s)"""


def obstacles(tracker: Tracker, path: ScopePath) -> Iterator[Obstacle]:
    if (path.column,) in tracker.fetch(catalog.PARTITION_COLUMNS, [quote(path.table)]):
        problem = f"{path.table} is partitioned by {path.column}, which is set after it is placed."
        yield Obstacle(PARTITIONED_BY_SCOPE, problem, "Partition it by another column.")
    for level, ancestor in enumerate(path.ancestors):
        below = path.table_below(level)
        names = [quote(below), ancestor.pointer, quote(ancestor.table)]
        if tracker.fetch(IS_LOOSE, names) != [(True,)]:
            continue
        problem = (
            f"When a partition of {ancestor.table} is attached, detached, dropped or truncated, "
            "the rows below it keep their scopes."
        )
        remedy = (
            f"Give {below}.{ancestor.pointer} a foreign key constraint to it. "
            f"Or silence {LOOSE_PARTITIONS}, and run `migrate` after each such change."
        )
        yield Obstacle(LOOSE_PARTITIONS, problem, remedy)
