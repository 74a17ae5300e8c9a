"""SQL that leads from a watched row back to the records that depend on it."""

from abc import ABC, abstractmethod

from django_fieldspace.quoting import literal, quote
from django_fieldspace.tracking.dependencies import End, Hop, Watch

OF_TYPE = "{row}.{column} IN (SELECT id FROM {table} WHERE {names})"


class Lookups(ABC):
    """Each hop is a subquery, so the database starts from the changed rows and uses indexes."""

    @abstractmethod
    def among(self, hop: Hop, column: str, values: str) -> str:
        """True if ``column``, the hop's near one, is in what the query ``values`` selects."""

    @abstractmethod
    def convert(self, hop: Hop, value: str) -> str:
        """The value of a hop's far column as one for the near column, which is of another type."""

    def as_near(self, hop: Hop, value: str) -> str:
        if hop.near.column.family == hop.far.column.family:
            return value
        return self.convert(hop, value)

    def select(self, hop: Hop, row: str, condition: str = "TRUE", source: str = "") -> str:
        """A query for what ``row``, on the hop's far side, joins on the near side."""
        value = self.as_near(hop, f"{row}.{quote(hop.far.column.name)}")
        return f"SELECT {value}{source} WHERE {condition} AND {is_joined(hop.far, row)}"

    def depends(self, watch: Watch, record: str, values: str) -> str:
        """True for a ``record`` that leads to ``values``, selected for the watch's last hop."""
        hops = watch.hops
        for number in range(len(hops) - 1, 0, -1):
            row = f"step_{number}"
            source = f" FROM {quote(hops[number].near.table)} AS {row}"
            condition = self._leads_to(hops[number], row, values)
            values = self.select(hops[number - 1], row, condition, source)
        return self._leads_to(hops[0], record, values)

    def _leads_to(self, hop: Hop, row: str, values: str) -> str:
        column = f"{row}.{quote(hop.near.column.name)}"
        return f"{self.among(hop, column, values)} AND {is_joined(hop.near, row)}"


def is_joined(end: End, row: str) -> str:
    """Content types are found by name, since each database numbers them in its own way."""
    types = end.content_types
    if types is None:
        return "TRUE"
    names = []
    for label in types.labels:
        app_label, _, model = label.partition(".")
        names.append(f"(app_label = {literal(app_label)} AND model = {literal(model)})")
    return OF_TYPE.format(
        row=row, column=quote(types.column), table=quote(types.table), names=" OR ".join(names)
    )
