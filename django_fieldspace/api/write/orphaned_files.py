"""Deletes the files that a write has stored, if it is rolled back.

A storage knows nothing of transactions, and Django tells only of commits. So each new file is
tracked until its commit. One that is still tracked when its write has failed, or when its request
has ended, is deleted unless a row refers to it.
"""

from __future__ import annotations

import functools
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from django.apps import apps
from django.core.files.storage import Storage
from django.core.signals import request_finished
from django.db import connections, models, transaction
from django.db.models.fields.files import FieldFile
from django.db.models.signals import pre_save

logger = logging.getLogger("django_fieldspace")


@dataclass(frozen=True, eq=False)
class NewFile:
    storage: Storage
    name: str
    field: models.FileField
    using: str


class TrackedFiles(threading.local):
    """The files that this thread tracks. A request's transactions and its end share a thread."""

    def __init__(self) -> None:
        self.uncommitted: list[NewFile] = []
        #: The files of the rows that the present write has saved. None outside a write.
        self.watched: list[FieldFile] | None = None


_tracked = TrackedFiles()


class TrackingStorage:
    """Wraps one ``FieldFile``'s storage during a write, and records each file that it saves."""

    def __init__(self, file: FieldFile, using: str) -> None:
        self.real = file.storage
        self._field = file.field
        self._using = using

    def save(self, name: str, content: Any, max_length: int | None = None) -> str:
        existed = self.real.exists(name)
        stored = self.real.save(name, content, max_length=max_length)
        was_overwritten = existed and stored == name
        if not was_overwritten:
            new = NewFile(self.real, stored, self._field, self._using)
            _tracked.uncommitted.append(new)
            transaction.on_commit(functools.partial(_forget, new), self._using)
        return stored

    def __getattr__(self, name: str) -> Any:
        return getattr(self.real, name)


@contextmanager
def removed_on_failure() -> Iterator[None]:
    """Delete the files that the block stores, if it raises. Enter this before the transaction."""
    _listen()
    earlier = list(_tracked.uncommitted)
    outer = _tracked.watched
    watched: list[Any] = []
    _tracked.watched = watched
    try:
        yield
    except BaseException:
        _remove([new for new in _tracked.uncommitted if new not in earlier])
        raise
    finally:
        _tracked.watched = outer
        for file in watched:
            file.storage = file.storage.real


@functools.cache
def _listen() -> None:
    """Connect the signals, only for models with a file field, so that other saves cost nothing."""
    for model in apps.get_models():
        if _file_fields(model):
            pre_save.connect(_watch, model)
    request_finished.connect(_remove_the_rest)


def _file_fields(model: type[models.Model]) -> list[models.FileField]:
    return [field for field in model._meta.fields if isinstance(field, models.FileField)]


def _watch(instance: models.Model, using: str, **kwargs: Any) -> None:
    if _tracked.watched is None:
        return
    deferred = instance.get_deferred_fields()
    for field in _file_fields(type(instance)):
        file: Any = None if field.attname in deferred else getattr(instance, field.attname)
        if isinstance(file, FieldFile) and not isinstance(file.storage, TrackingStorage):
            vars(file)["storage"] = TrackingStorage(file, using)
            _tracked.watched.append(file)


def _forget(new: NewFile) -> None:
    if new in _tracked.uncommitted:
        _tracked.uncommitted.remove(new)


def _remove_the_rest(**kwargs: Any) -> None:
    """Delete the files that are still uncommitted when the request ends.

    An outer transaction, such as the project's own, may have been rolled back.
    """
    databases = {connections[new.using] for new in _tracked.uncommitted}
    closed = [database for database in databases if database.connection is None]
    _remove(list(_tracked.uncommitted))
    for database in closed:  # Django has done with this request's connections.
        database.close()


def _remove(candidates: list[NewFile]) -> None:
    for new in candidates:
        _forget(new)
        rows = new.field.model._base_manager.using(new.using)
        try:
            # A failure can come after the commit, and a storage can give two rows one file.
            if not rows.filter(**{new.field.attname: new.name}).exists():
                new.storage.delete(new.name)
        except Exception:
            logger.exception("The file %r of a failed write may be left in its storage.", new.name)
