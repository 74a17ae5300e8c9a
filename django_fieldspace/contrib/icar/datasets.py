"""The datasets that the settings describe."""

from __future__ import annotations

from dataclasses import dataclass

from django.db.models import F
from django.utils import timezone
from django.utils.module_loading import import_string

from django_fieldspace.contrib.icar.backings.base import Backing
from django_fieldspace.contrib.icar.backings.store import StoreBacking
from django_fieldspace.contrib.icar.conf import DatasetSettings, get_icar_settings
from django_fieldspace.contrib.icar.models import DatasetState, database
from django_fieldspace.tracking.transactions import writing

__all__ = ["force_full_sync"]


@dataclass(frozen=True)
class Dataset:
    name: str
    backings: tuple[Backing, ...]
    pull: bool
    push: bool

    @classmethod
    def configured(cls, name: str, given: DatasetSettings) -> Dataset:
        stores = given.STORES if given.STORES is not None else [] if given.MODELS else [name]
        backings = [import_string(path)() for path in given.MODELS]
        return cls(name, (*backings, *(StoreBacking(store, given.TYPES) for store in stores)), given.PULL, given.PUSH)

    @property
    def types(self) -> list[str]:
        """Empty when it can hold any type."""
        if not all(backing.types for backing in self.backings):
            return []
        return list(dict.fromkeys(name for backing in self.backings for name in backing.types))

    @property
    def stores(self) -> list[StoreBacking]:
        return [backing for backing in self.backings if isinstance(backing, StoreBacking)]

    def backing_for(self, resource_type: str) -> Backing | None:
        return next((item for item in self.backings if not item.types or resource_type in item.types), None)

    def epoch(self) -> int:
        return (
            DatasetState.objects.using(database()).filter(name=self.name).values_list("epoch", flat=True).first() or 0
        )


def get_datasets() -> dict[str, Dataset]:
    return {name: Dataset.configured(name, given) for name, given in get_icar_settings().DATASETS.items()}


def get_dataset(name: str) -> Dataset:
    if name not in (configured := get_icar_settings().DATASETS):
        known = f"Choose from: {', '.join(configured)}." if configured else "Add one to FIELDSPACE['ICAR']['DATASETS']."
        raise LookupError(f"There is no dataset {name!r}. {known}")
    return Dataset.configured(name, configured[name])


def force_full_sync(name: str) -> list[str]:
    """Make every client of a dataset start again, and those of each dataset that shares data with it.

    Returns the names of those datasets.
    """
    shared = {backing.name for backing in get_dataset(name).backings}
    names = [item.name for item in get_datasets().values() if shared & {backing.name for backing in item.backings}]
    states = DatasetState.objects.using(database())
    with writing(database()):
        states.bulk_create([DatasetState(name=name) for name in names], ignore_conflicts=True)
        states.filter(name__in=names).update(epoch=F("epoch") + 1, forced_at=timezone.now())
    return names
