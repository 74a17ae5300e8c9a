"""GET on one record."""

from __future__ import annotations

from rest_framework import exceptions

from django_fieldspace.api import edits
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.inner import Goal, stop_at
from django_fieldspace.api.http.preconditions import ANY, record_changed, validators
from django_fieldspace.api.http.replies import Reply
from django_fieldspace.declarations import id_of


def retrieve_record(collection: Collection) -> Reply:
    preconditions = collection.preconditions
    try:
        row = collection.hooks.get_object()
    except exceptions.NotFound:
        if preconditions.match == ANY:
            raise record_changed(None, exists=False) from None
        raise
    stop_at(Goal.AUTHORISATION, collection.request)
    headers = validators(row.last_modified)
    if preconditions.fails_match(row.last_modified):
        raise record_changed(collection.readable(id_of(row)), exists=True)
    if preconditions.fails_none_match(row.last_modified):
        return Reply(None, headers, 304)
    presenter = collection.presenter(row, collection.parameters)
    unfinished = edits.postpone(collection.request, presenter)
    record = presenter.record(row)
    if unfinished:
        unfinished.note([record], polling=False)
    return Reply(record, headers, permissions=collection.sharing.shown(row))
