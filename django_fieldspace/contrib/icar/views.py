"""The four endpoints of the protocol."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.db import transaction
from django.urls import reverse
from rest_framework import exceptions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import media
from django_fieldspace.api.authentication import default_authentication_classes
from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.views import EnvelopeView, FromSettings
from django_fieldspace.contrib.icar import openapi, resources, writes
from django_fieldspace.contrib.icar.access import Access, Direction
from django_fieldspace.contrib.icar.authentication import JWTAuthentication
from django_fieldspace.contrib.icar.changes import read_changes
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset, get_datasets
from django_fieldspace.contrib.icar.locations import Locations
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.tokens import GarbledToken
from django_fieldspace.query.parameters import shorten
from django_fieldspace.tracking.layout import digest


def authentication_classes() -> list[Any]:
    return [*([JWTAuthentication] if get_icar_settings().JWT else []), *default_authentication_classes()]


class PushParser(media.JSONParser):
    def get_limit(self) -> tuple[int, str]:
        return get_icar_settings().MAX_PUSH_BYTES, "MAX_PUSH_BYTES"


class IcarView(EnvelopeView):
    authentication_classes = FromSettings(authentication_classes)
    parser_classes = (PushParser,)  # type: ignore[assignment]
    versioning_class = None
    #: A shared cache would hand one client's locations to another.
    cache_control = "private, no-cache"

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        """A push commits before its response is made, also under ``ATOMIC_REQUESTS``."""
        view: Callable[..., Any] = super().as_view(**initkwargs)
        return transaction.non_atomic_requests(database())(view)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        self.access = Access(request.user)

    def get_openapi_tag(self, path: str) -> str:
        return "icar"

    def get_datasets(self) -> dict[str, Dataset]:
        """Those that the client may pull or push."""
        return {
            name: dataset
            for name, dataset in get_datasets().items()
            if (dataset.pull and self.access.allows(name, "pull"))
            or (dataset.push and self.access.allows(name, "push"))
        }

    def get_dataset(self, name: str) -> Dataset:
        if (dataset := self.get_datasets().get(name)) is None:
            raise exceptions.NotFound(f"There is no dataset {shorten(name)!r}, or you have no access to it.")
        return dataset

    def get_locations(self, dataset: Dataset, direction: Direction) -> Locations:
        if not getattr(dataset, direction):
            self.headers["Allow"] = "OPTIONS"
            raise Refusal(405, f"The dataset {dataset.name!r} does not offer {direction}.")
        if not self.access.allows(dataset.name, direction):
            raise exceptions.PermissionDenied(f"You may not {direction} the dataset {dataset.name!r}.")
        return self.access.locations(dataset.name, direction)

    def describe(self, dataset: Dataset) -> dict[str, Any]:
        match = self.request.resolver_match
        assert match is not None
        url = reverse(f"{match.namespace}:dataset", kwargs={**match.kwargs, "name": dataset.name})
        types = {"containedTypes": dataset.types} if dataset.types else {}
        return {"name": dataset.name, "url": url, "changes": f"{url}/changes", **types}


class DatasetListView(IcarView):
    operations = openapi.DATASETS

    def get(self, request: Request, **kwargs: Any) -> Response:
        """List the datasets that you may pull or push."""
        return Response([self.describe(dataset) for dataset in self.get_datasets().values()])


class DatasetView(IcarView):
    operations = openapi.ONE_DATASET

    def get(self, request: Request, name: str, **kwargs: Any) -> Response:
        """Describe one dataset."""
        return Response(self.describe(self.get_dataset(name)))


class ChangesView(IcarView):
    operations = openapi.CHANGES

    def get(self, request: Request, name: str, **kwargs: Any) -> Response:
        """Get a context object, the resources that changed after the token `since`, and the next token."""
        dataset = self.get_dataset(name)
        locations, since = self.get_locations(dataset, "pull"), request.query_params.get("since", "").strip()
        versions = resources.VERSIONS_HEADER in request.headers
        try:
            page = read_changes(dataset, locations, since, limit=self.get_limit(), versions=versions)
        except GarbledToken as error:
            raise Refusal(400, f"since: {error}", parameter="since") from error
        body = [*resources.as_array(page.entries), {"id": resources.CONTINUATION, "token": page.token}]
        return Response(body, headers={resources.FULL_SYNC_HEADER: "true"} if page.full_sync else None)

    def get_limit(self) -> int:
        most = get_icar_settings().PAGE_SIZE
        given = self.request.query_params.get("limit", "").strip() or str(most)
        if not (given.isascii() and given.isdigit() and len(given) < 19 and int(given)):
            raise Refusal(400, f"limit: {shorten(given)!r} is not a whole number of 1 or more.", parameter="limit")
        return min(int(given), most)


class ResourcesView(IcarView):
    operations = openapi.PUSH

    def post(self, request: Request, name: str, **kwargs: Any) -> Response:
        """Apply a context object and resources, in order and all or nothing."""
        dataset = self.get_dataset(name)
        locations = self.get_locations(dataset, "push")
        if resources.FULL_SYNC_HEADER in request.headers:
            problem = f"A push cannot ask for a full sync. Leave out the {resources.FULL_SYNC_HEADER} header."
            raise Refusal(400, problem, header=resources.FULL_SYNC_HEADER)
        if request.stream is None:
            raise Refusal(400, "The body is empty. Send an array of a context object and resources.")
        try:
            entries, sender = resources.parse_push(request.data)
            origin = digest(repr((getattr(request.user, "pk", None), sender)), 32) if sender else ""
            counts = writes.apply(dataset, entries, writes.Sender(locations, origin))
        except resources.Rejected as error:
            raise Refusal(error.status, str(error), index=error.index, path=error.path or None) from error
        return Response({outcome: counts[outcome] for outcome in writes.OUTCOMES})
