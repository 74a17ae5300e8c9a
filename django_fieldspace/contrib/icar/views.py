"""The four endpoints of the protocol."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.db import transaction
from django.urls import reverse
from rest_framework import exceptions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.http import media
from django_fieldspace.api.http.authentication import default_authentication_classes
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    OBJECT,
    POSITIVE,
    STRING,
    Operation,
    array,
    parameter,
    record,
)
from django_fieldspace.api.views import EnvelopeView, FromSettings
from django_fieldspace.contrib.icar import resources, writes
from django_fieldspace.contrib.icar.access import Access, Direction, JWTAuthentication, reader_of
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import (
    Dataset,
    InvalidToken,
    get_datasets,
    read_changes,
)
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.resources import Locations
from django_fieldspace.crypto import digest
from django_fieldspace.models.documents import ValueLimit
from django_fieldspace.query.parameters import shorten

DATASET = record({"name": STRING, "url": STRING, "changes": STRING}, containedTypes=array(STRING))
CONTEXT = record({"id": {**STRING, "enum": ["@context"]}})
CONTINUATION = record({"id": {**STRING, "enum": ["@continuation"]}, "token": STRING})
RESOURCE = record(
    {
        "resourceType": STRING,
        "meta": record({"source": STRING, "sourceId": STRING}, isDeleted=BOOLEAN),
    },
    location=OBJECT,
)


def authentication_classes() -> list[Any]:
    classes = list(default_authentication_classes())
    if get_icar_settings().JWT:
        classes.insert(0, JWTAuthentication)
    return classes


class PushParser(media.JSONParser):
    def get_limit(self) -> tuple[int, str]:
        return get_icar_settings().MAX_PUSH_BYTES, "MAX_PUSH_BYTES"

    def get_value_limit(self) -> ValueLimit:
        return get_icar_settings().value_limit()


class IcarView(EnvelopeView):
    authentication_classes = FromSettings(authentication_classes)
    parser_classes = (PushParser,)  # type: ignore[assignment]
    versioning_class = None
    #: A shared cache would hand one client's locations to another.
    cache_control = "private, no-cache"

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        """Opt out of ``ATOMIC_REQUESTS``, so that a push commits before its response is made."""
        view: Callable[..., Any] = super().as_view(**initkwargs)
        return transaction.non_atomic_requests(database())(view)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        self.access = Access(request.user)

    def get_openapi_tag(self, path: str) -> str:
        return "icar"

    def get_datasets(self) -> dict[str, Dataset]:
        """Return the datasets that the client may pull or push."""
        return {
            name: dataset
            for name, dataset in get_datasets().items()
            if (dataset.pull and self.access.allows(name, "pull"))
            or (dataset.push and self.access.allows(name, "push"))
        }

    def get_dataset(self, name: str) -> Dataset:
        dataset = self.get_datasets().get(name)
        if dataset is None:
            raise exceptions.NotFound(
                f"There is no dataset {shorten(name)!r}, or you have no access to it."
            )
        return dataset

    def get_locations(self, dataset: Dataset, direction: Direction) -> Locations:
        if not getattr(dataset, direction):
            self.headers["Allow"] = "OPTIONS"
            raise Refusal(405, f"The dataset {dataset.name!r} does not offer {direction}.")
        if not self.access.allows(dataset.name, direction):
            raise exceptions.PermissionDenied(
                f"You may not {direction} the dataset {dataset.name!r}."
            )
        return self.access.locations(dataset.name, direction)

    def describe(self, dataset: Dataset) -> dict[str, Any]:
        match = self.request.resolver_match
        assert match is not None
        url = reverse(f"{match.namespace}:dataset", kwargs={**match.kwargs, "name": dataset.name})
        described: dict[str, Any] = {"name": dataset.name, "url": url, "changes": f"{url}/changes"}
        if dataset.types:
            described["containedTypes"] = dataset.types
        return described


class DatasetListView(IcarView):
    operations = {
        "get": Operation("List the datasets that you may pull or push", {200: array(DATASET)})
    }

    def get(self, request: Request, **kwargs: Any) -> Response:
        """List the datasets that you may pull or push."""
        return Response([self.describe(dataset) for dataset in self.get_datasets().values()])


class DatasetView(IcarView):
    operations = {"get": Operation("Describe one dataset", {200: DATASET})}

    def get(self, request: Request, name: str, **kwargs: Any) -> Response:
        """Describe one dataset."""
        return Response(self.describe(self.get_dataset(name)))


class ChangesView(IcarView):
    operations = {
        "get": Operation(
            "Pull a page of changes",
            {200: array({"anyOf": [CONTEXT, RESOURCE, CONTINUATION]})},
            parameters=[
                parameter("since", "The last page's token."),
                parameter("limit", "The page's size.", POSITIVE),
            ],
            headers={"icar-full-sync": "`true` if the client must start again with this page."},
        )
    }

    def get(self, request: Request, name: str, **kwargs: Any) -> Response:
        """Get a context object, the resources changed after the token `since`, and a new token."""
        dataset = self.get_dataset(name)
        locations = self.get_locations(dataset, "pull")
        since = request.query_params.get("since", "").strip()
        limit = self.get_limit()
        versions = resources.VERSIONS_HEADER in request.headers
        reader = reader_of(request.user, dataset.name)
        try:
            page = read_changes(
                dataset, locations, since, limit=limit, versions=versions, reader=reader
            )
        except InvalidToken as error:
            raise Refusal(400, f"since: {error}", parameter="since") from error
        continuation = {"id": resources.CONTINUATION, "token": page.token}
        response = Response([*resources.as_array(page.entries), continuation])
        if page.full_sync:
            response[resources.FULL_SYNC_HEADER] = "true"
        return response

    def get_limit(self) -> int:
        page_size = get_icar_settings().PAGE_SIZE
        given = self.request.query_params.get("limit", "").strip()
        if not given:
            return page_size
        is_number = given.isascii() and given.isdigit() and len(given) < 19
        if not is_number or int(given) == 0:
            problem = f"limit: {shorten(given)!r} is not a whole number of 1 or more."
            raise Refusal(400, problem, parameter="limit")
        return min(int(given), page_size)


class ResourcesView(IcarView):
    operations = {
        "post": Operation(
            "Push resources, all or nothing",
            {200: {**OBJECT, "additionalProperties": INTEGER}},
            array({"anyOf": [CONTEXT, RESOURCE]}),
        )
    }

    def post(self, request: Request, name: str, **kwargs: Any) -> Response:
        """Apply a context object and resources, in order and all or nothing."""
        dataset = self.get_dataset(name)
        locations = self.get_locations(dataset, "push")
        if resources.FULL_SYNC_HEADER in request.headers:
            header = resources.FULL_SYNC_HEADER
            problem = f"A push cannot ask for a full sync. Leave out the {header} header."
            raise Refusal(400, problem, header=header)
        if request.stream is None:
            raise Refusal(
                400, "The body is empty. Send an array of a context object and resources."
            )
        try:
            entries, sender_name = resources.parse_push(request.data)
            sender = writes.Sender(locations, _origin(request, sender_name))
            counts = writes.apply(dataset, entries, sender, with_quota=True)
        except resources.Rejected as error:
            raise Refusal(
                error.status, str(error), index=error.index, path=error.path or None
            ) from error
        return Response({outcome: counts[outcome] for outcome in writes.OUTCOMES})


def _origin(request: Request, sender_name: str | None) -> str:
    """Return an id for the link that a push came over. One client cannot claim another's."""
    if not sender_name:
        return ""
    client_key = getattr(request.user, "pk", None)
    return digest(repr((client_key, sender_name)), 32)
