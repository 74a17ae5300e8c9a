"""What PostgreSQL's catalogue says of our triggers, and of the tables that they are on."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from django_fieldspace.tracking.layout import PREFIX, PREFIX_PATTERN

SEARCH_PATH = "SELECT quote_ident(name) FROM unnest(current_schemas(false)) AS name"

# Further along the search path there can be another installation, such as django-tenants' public
# one. It is ours only if Django takes the tables beside it for its own, which the parameter says.
OWN_ROUTINES = f"""
SELECT oid FROM pg_proc
WHERE starts_with(proname, '{PREFIX}') AND proname ~ '^({PREFIX}_|{PREFIX_PATTERN})'
    AND pg_function_is_visible(oid) AND pronamespace IN (
        SELECT oid FROM pg_namespace WHERE nspname = current_schema()
        UNION ALL SELECT relnamespace FROM pg_class WHERE oid = to_regclass('fieldspace_clock') AND %s
    )"""  # noqa: E501

# Each partition has a copy of its parent's row triggers, which can be disabled on its own.
INSTALLED = f"""
SELECT tgname, tgrelid::regclass::text, pg_get_triggerdef(oid), enabled
FROM (
    SELECT oid, tgname, tgrelid, tgparentid,
        bool_and(tgenabled IN ('O', 'A')) OVER (PARTITION BY tgname) AS enabled
    FROM pg_trigger WHERE starts_with(tgname, '{PREFIX}') AND tgfoid IN ({OWN_ROUTINES})
) AS ours WHERE tgparentid = 0"""

ROUTINES = f"SELECT proname, oid::regprocedure::text FROM pg_proc WHERE oid IN ({OWN_ROUTINES})"

# Triggers fire whatever the writer's rights. Without this, any role could attach these to a table
# of its own. Only fieldspace__stamp() is for writers to call.
PRIVILEGED = f"""
SELECT oid::regprocedure::text FROM pg_proc
WHERE oid IN ({OWN_ROUTINES}) AND prosecdef AND proname <> 'fieldspace__stamp'
    AND has_function_privilege('public', oid, 'EXECUTE')"""

WATCHED_EVENTS = """
SELECT evtevent FROM pg_event_trigger
WHERE evtfoid = to_regproc(%s || '.fieldspace__partitions') AND evtenabled IN ('O', 'A')"""

TREE = """
WITH RECURSIVE tree (oid) AS (
    SELECT to_regclass(%s)::oid
    UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
)"""

RELATIONS = """
SELECT name, oid::regclass::text, relkind = 'p',
    EXISTS (SELECT FROM pg_inherits WHERE inhrelid = pg_class.oid),
    relkind <> 'p' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = pg_class.oid)
FROM unnest(%s::text[]) AS name JOIN pg_class ON oid = to_regclass(name)"""

FOREIGN_PARTITIONS = f"""{TREE}
SELECT oid::regclass::text FROM tree JOIN pg_class USING (oid) WHERE relkind = 'f' ORDER BY 1"""

# A column that a partition key uses, even in an expression, depends internally on its table.
PARTITION_COLUMNS = f"""{TREE}
SELECT attname FROM tree
JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = tree.oid AND refobjid = tree.oid AND deptype = 'i'
JOIN pg_attribute ON attrelid = tree.oid AND attnum = objsubid"""  # noqa: E501

# Bit 16 is UPDATE. A trigger that mentions the documented setting is taken to skip stamping.
UPDATE_TRIGGERS = f"""{TREE}
SELECT tgname, pg_get_triggerdef(pg_trigger.oid) FROM tree JOIN pg_trigger ON tgrelid = tree.oid
JOIN pg_proc ON pg_proc.oid = tgfoid
WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') AND tgtype & 16 <> 0
    AND tgname !~ '^{PREFIX_PATTERN}'
    AND strpos(pg_get_triggerdef(pg_trigger.oid) || prosrc, 'fieldspace.stamping') = 0
    AND (cardinality(tgattr::int2[]) = 0 OR EXISTS (
        SELECT FROM pg_attribute
        WHERE attrelid = tgrelid AND attnum = ANY (tgattr::int2[]) AND attname = ANY (%s::text[])
    ))"""

OTHER_HAZARDS = f"""{TREE}
SELECT 'the rule ' || rulename FROM tree JOIN pg_rewrite ON ev_class = tree.oid WHERE ev_type = '2'
UNION SELECT 'the exclusion constraint ' || conname FROM tree
JOIN pg_constraint ON conrelid = tree.oid WHERE contype = 'x'
UNION SELECT 'the deferrable unique constraint ' || conname FROM tree
JOIN pg_constraint ON conrelid = tree.oid WHERE contype IN ('p', 'u') AND condeferrable
UNION SELECT 'forced row-level security' FROM tree JOIN pg_class USING (oid)
WHERE relrowsecurity AND relforcerowsecurity"""

HIDES_ROWS_FROM_OWNER = """
SELECT relforcerowsecurity AND row_security_active(oid) AND pg_has_role(relowner, 'USAGE')
FROM pg_class WHERE oid = to_regclass(%s)"""


@dataclass(frozen=True)
class Relation:
    """A table's place among partitions and heirs."""

    #: Its name as the catalogue prints it.
    printed: str
    is_partitioned: bool
    has_parent: bool
    #: Whether tables inherit from it, other than as partitions.
    has_heirs: bool

    @property
    def misses_statements(self) -> bool:
        """Whether its rows can be written by a statement that names another table."""
        return self.is_partitioned or self.has_parent


def awaits_other_changes(definition: str, stamped: Collection[str]) -> bool:
    """Whether a trigger's condition only asks if columns changed, and none of these."""
    condition = re.search(r" WHEN \((.*)\) EXECUTE ", definition)
    if condition is None:
        return False
    bare = re.sub(r'::\w+|[()"]', "", condition[1])
    for term in re.split(" OR | AND ", bare):
        changed = re.fullmatch(r"(old|new)\.(\w+) (IS DISTINCT FROM|<>) (old|new)\.\2", term)
        if changed is None or changed[2] in stamped:
            return False
    return True
