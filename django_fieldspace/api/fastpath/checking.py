"""Leaves a page that holds an odd stored value to the ORM, so that it reads the same either way."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.db import connections, models

from django_fieldspace.api.fastpath.fetching import PlanFetcher
from django_fieldspace.api.fastpath.loading import qualified
from django_fieldspace.api.fastpath.plans import Plan
from django_fieldspace.api.serializers.odd_values import may_be_odd_value
from django_fieldspace.models import stand_ins
from django_fieldspace.models.stored import SPELLINGS
from django_fieldspace.query.keyset import Key, fetch_rows


class CheckedFetcher(PlanFetcher):
    """Gives rows that the plan has finished, or else model instances."""

    def __init__(self, plan: Plan, keys: Sequence[Key]) -> None:
        super().__init__(plan, keys)
        self._connection = connections[plan.using]
        #: The sort keys whose stored spelling is selected last of all.
        self._spelled = []
        if self._connection.vendor == "sqlite":
            kinds = {field: stand_ins.kind_of(field) for field in self._extra}
            self._spelled = [key for key in kinds if isinstance(kinds[key], stand_ins.SPELLED)]
        for field in self._spelled:
            self._after_plan.append(SPELLINGS["sqlite"].format(qualified(field)))

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        try:
            found = super().fetch(rows, keys, offset, count)
            if self._have_ordinary_keys(found):
                return self.plan.finished(found, rows)
        except Exception as error:
            if not may_be_odd_value(error):
                raise
        return fetch_rows(rows, keys, offset, count)

    def fetch_if_small(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int, most: int
    ) -> list[Any] | None:
        try:
            found = super().fetch_if_small(rows, keys, offset, count, most)
            if found is not None and self._have_ordinary_keys(found):
                return self.plan.finished(found, rows)
        except Exception as error:
            if not may_be_odd_value(error):
                raise
        return None

    def value(self, row: Any, name: str) -> Any:
        if isinstance(row, models.Model):
            return stand_ins.sort_value(row, name)
        return super().value(row, name)

    def _have_ordinary_keys(self, found: list[Any]) -> bool:
        for index, field in enumerate(self._extra, self.plan.width):
            if not stand_ins.are_ordinary(field, (row[index] for row in found), self._connection):
                return False
        for index, field in enumerate(self._spelled, -len(self._spelled)):
            for row in found:
                value = self.value(row, field.attname)
                if not stand_ins.is_spelled_by_django(field, value, row[index], self._connection):
                    return False
        return True
