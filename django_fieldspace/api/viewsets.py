"""The viewsets that users subclass."""

from __future__ import annotations

from typing import Any

from django.db import DEFAULT_DB_ALIAS, transaction
from django.http import HttpResponse
from django.utils.decorators import classonlymethod
from rest_framework import exceptions
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.viewsets import ViewSetMixin

from django_fieldspace.api import media
from django_fieldspace.api.bulk_deletion import delete_records
from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.filters import parameters_of
from django_fieldspace.api.listing import list_records
from django_fieldspace.api.pagination import absolute_url
from django_fieldspace.api.preconditions import ANY, Preconditions, not_modified, record_changed, validators
from django_fieldspace.api.records import Presenter
from django_fieldspace.api.resource import Resource
from django_fieldspace.api.sharing import Sharing
from django_fieldspace.api.submission import Submission, parse_forced
from django_fieldspace.api.writes import Outcome, Writer
from django_fieldspace.documents import same
from django_fieldspace.models.managers import database_of
from django_fieldspace.query.parameters import shorten

OWN_ACTIONS = {"list", "create", "retrieve", "update", "partial_update", "destroy", "destroy_collection"}


class ReadOnlyResourceViewSet(ViewSetMixin, Resource):
    """Lists, polls and fetches the records of a synced model."""

    @classonlymethod
    def as_view(cls, actions: dict[str, Any] | None = None, **initkwargs: Any) -> Any:
        view = super().as_view(actions, **initkwargs)
        if not OWN_ACTIONS.issuperset((actions or {}).values()):
            return view
        # Each write is a transaction already. Under ATOMIC_REQUESTS one more would make SQLite refuse
        # writes that should wait, and would commit after errors can be answered in the envelope.
        alias = DEFAULT_DB_ALIAS if cls.queryset is None else database_of(cls.queryset.all())
        return transaction.non_atomic_requests(alias)(view)

    @property
    def has_record_operation(self) -> bool:  # type: ignore[override]
        return self.action in OWN_ACTIONS

    def list(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        return list_records(self)

    def retrieve(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        preconditions = Preconditions.parse(request)
        try:
            row = self.get_object()
        except exceptions.NotFound:
            if preconditions.match == ANY:
                raise record_changed(None, exists=False) from None
            raise
        if preconditions.fails_match(row.last_modified):
            raise record_changed(self.readable(row), exists=True)
        if preconditions.fails_none_match(row.last_modified):
            return not_modified(row.last_modified)
        record = Presenter(self, parameters_of(request), row=row).record(row)
        return Response(self.envelope(record, Sharing(self).shown(row)), headers=validators(row.last_modified))


class ResourceViewSet(ReadOnlyResourceViewSet):
    """Also creates, replaces, patches and deletes them."""

    #: Whether DELETE on the collection removes every record that matches the filters.
    allow_collection_delete = False

    def perform_create(self, serializer: Any) -> None:
        """Runs for POST, and for a PUT that creates. The id and the scope are in ``validated_data``."""
        serializer.save()

    def perform_update(self, serializer: Any) -> None:
        """Does not run for a PATCH that changes nothing."""
        serializer.save()

    def perform_destroy(self, instance: Any) -> None:
        instance.delete()

    def create(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        outcome = Writer(self).post(Submission.parse(request.data))
        response = self._respond(outcome)
        if outcome.created:
            response["Location"] = absolute_url(request, f"{request.path.rstrip('/')}/{outcome.record['id']}")
        return response

    def update(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        return self._respond(Writer(self).put(self._record_id, Submission.parse(request.data)))

    def partial_update(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        behavior = request.headers.get("Response-Behavior", "full").strip().lower()
        if behavior not in ("full", "light", "diff"):
            problem = f"Response-Behavior: {shorten(behavior)!r} is not full, light or diff."
            raise Refusal(400, problem, header="Response-Behavior")
        outcome = Writer(self, can_wait=behavior == "full").patch(
            self._record_id, request.data, media.media_type_of(request.content_type)
        )
        if behavior == "full":
            return self._respond(outcome)
        record, other = (
            media.as_sent(outcome.record),
            (outcome.before if behavior == "light" else outcome.sent) or {},
        )
        differing = {name: record[name] for name in other if name in record and not same(record[name], other[name])}
        differing.pop("last_modified", None)
        return self._respond(outcome, differing)

    def destroy(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        request.data  # noqa: B018 (a body means nothing here, but one that is not JSON is refused)
        forced = parse_forced(parameters_of(request).get("last_modified"))
        return self._respond(Writer(self).delete(self._record_id, forced))

    def destroy_collection(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        if request.data:
            raise Refusal(400, "A DELETE takes its filters from the query string, and ignores a body. Send none.")
        return delete_records(self)

    @property
    def _record_id(self) -> str:
        return str(self.kwargs[self.lookup_url_kwarg or self.lookup_field])

    def _respond(self, outcome: Outcome, part: dict[str, Any] | None = None) -> Response:
        body = self.envelope(outcome.record, outcome.permissions) if part is None else self.envelope(part)
        response = Response(body, 201 if outcome.created else 200)

        def complete(record: dict[str, Any]) -> None:
            outcome.record.update(record)
            for name, value in validators(record["last_modified"]).items():
                response[name] = value

        if outcome.when_stamped:
            outcome.when_stamped(complete)
        else:
            complete(outcome.record)
        return response
