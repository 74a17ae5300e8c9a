"""The datasets that the settings describe."""

from __future__ import annotations

from dataclasses import dataclass

from django.db.models import F
from django.utils import timezone
from django.utils.module_loading import import_string

from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.icar.backings.base import Backing
from django_fieldspace.contrib.icar.backings.store import StoreBacking
from django_fieldspace.contrib.icar.conf import DatasetSettings, get_icar_settings
from django_fieldspace.contrib.icar.models import DatasetState, database

__all__ = ["force_full_sync"]


@dataclass(frozen=True)
class Dataset:
    name: str
    backings: tuple[Backing, ...]
    pull: bool
    push: bool
    protects_sources: bool = False

    @classmethod
    def configured(cls, name: str, given: DatasetSettings) -> Dataset:
        stores = given.STORES
        if stores is None:
            stores = [] if given.MODELS else [name]
        backings: list[Backing] = [import_string(path)() for path in given.MODELS]
        backings += [StoreBacking(store, given.TYPES) for store in stores]
        return cls(name, tuple(backings), given.PULL, given.PUSH, given.PROTECT_SOURCES)

    @property
    def types(self) -> list[str]:
        """Empty when it can hold any type."""
        if not all(backing.types for backing in self.backings):
            return []
        names = [name for backing in self.backings for name in backing.types]
        return list(dict.fromkeys(names))

    @property
    def stores(self) -> list[StoreBacking]:
        return [backing for backing in self.backings if isinstance(backing, StoreBacking)]

    def backing_for(self, resource_type: str) -> Backing | None:
        for backing in self.backings:
            if backing.takes(resource_type):
                return backing
        return None

    def epoch(self) -> int:
        states = DatasetState.objects.using(database()).filter(name=self.name)
        return states.values_list("epoch", flat=True).first() or 0


def get_datasets() -> dict[str, Dataset]:
    return {
        name: Dataset.configured(name, given)
        for name, given in get_icar_settings().DATASETS.items()
    }


def get_dataset(name: str) -> Dataset:
    configured = get_icar_settings().DATASETS
    if name in configured:
        return Dataset.configured(name, configured[name])
    if configured:
        hint = f"Choose from: {', '.join(configured)}."
    else:
        hint = "Add one to FIELDSPACE['ICAR']['DATASETS']."
    raise LookupError(f"There is no dataset {name!r}. {hint}")


def sharing_data_with(name: str) -> list[str]:
    """The dataset's own name, and those of the others that have one of its models or stores."""
    shared = {backing.name for backing in get_dataset(name).backings}
    names = []
    for dataset in get_datasets().values():
        if any(backing.name in shared for backing in dataset.backings):
            names.append(dataset.name)
    return names


def force_full_sync(name: str) -> list[str]:
    """Make every client of a dataset start again, and those of each dataset that shares its data.

    Returns the names of those datasets.
    """
    names = sharing_data_with(name)
    states = DatasetState.objects.using(database())
    with writing(database()):
        states.bulk_create([DatasetState(name=name) for name in names], ignore_conflicts=True)
        states.filter(name__in=names).update(epoch=F("epoch") + 1, forced_at=timezone.now())
    return names
