"""DRF pagination for every paging style at once. It works in any generic view."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from urllib.parse import urlencode

from django.db import models
from django.utils.functional import cached_property
from rest_framework.pagination import BasePagination
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import traits
from django_fieldspace.api.fastpath.caches import count
from django_fieldspace.api.filters import limiting_filters, refusing_bad_queries
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.messages import absolute_url, parameters_of
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import id_field
from django_fieldspace.query.keyset import Gone, Slice, Walk
from django_fieldspace.query.paging import (
    Paging,
    Style,
    Token,
    parse_paging,
    read_token,
    write_token,
)
from django_fieldspace.query.parameters import IGNORED, PAGING, PROJECTION, QueryError

#: The parameters that say where a page starts.
STARTS = ("page", "offset", "cursor", "_token")

#: Takes the queryset that is to be paged, and gives a page.
PageSource = Callable[[models.QuerySet[Any]], list[Any]]

_page_source: ContextVar[PageSource | None] = ContextVar("page_source", default=None)


@contextmanager
def replacing_page(page_of: PageSource) -> Iterator[None]:
    """Have ``page_of`` answer our ``paginate_queryset()``, to learn what an override does."""
    token = _page_source.set(page_of)
    try:
        yield
    finally:
        _page_source.reset(token)


@traits.register
class FieldSpacePagination(BasePagination):
    """Pages by ``page``/``per_page``, ``limit``/``offset``, ``cursor`` or ``_limit``/``_token``.

    The order is the queryset's, with the primary key to break ties.
    """

    #: The size of a page when the client names none, in place of the ``PAGE_SIZE`` setting.
    page_size: int | None = None
    has_begun = False

    @property
    def _token_prefix(self) -> str:
        """A prefix by which an adapter that orders rows in two ways tells its tokens apart."""
        return ""

    def paginate_queryset(self, queryset: Any, request: Request, view: Any = None) -> list[Any]:
        page_source = _page_source.get()
        if page_source:
            return page_source(queryset)
        with refusing_bad_queries():
            self.begin(request, queryset)
            with limiting_filters(self.parameters, queryset.db):
                return self.read(Walk(queryset))

    def get_paginated_response(self, data: Any) -> Response:
        return Response({"data": data, "meta": self.get_meta()}, headers=self.get_headers())

    # The steps of paginate_queryset(), which a list takes one at a time to add the feed.

    def begin(
        self, request: Request, rows: models.QuerySet[Any], *, for_sync: bool = False
    ) -> None:
        """Read the paging parameters. By default, a client that syncs gets large keyset pages."""
        self.has_begun = True
        self.request = request
        self.parameters = parameters_of(request)
        self.paging: Paging = parse_paging(self.parameters, *self.get_defaults(for_sync=for_sync))
        #: Less than was asked for, if that would be too many bytes.
        self.size = self.paging.size
        #: The live matches.
        self.total = 0
        #: With the tombstones, where pages are counted off.
        self._length = 0
        self.next_cursor: str | None = None
        self.token: Token | None = None
        self._id_field = id_field(rows.model)
        if self.paging.token:
            text = self.paging.token.removeprefix(self._token_prefix)
            self.token = read_token(self.paging.token_name, text, self._query(), rows)

    def get_defaults(self, *, for_sync: bool) -> tuple[int, Style]:
        if for_sync:
            return get_settings().POLL_PAGE_SIZE, Style.KEYSET
        return self.page_size or get_settings().PAGE_SIZE, Style.NUMBER

    def needs_total(self) -> bool:
        return True

    def read(self, walk: Walk, head: int | None = None) -> list[Any]:
        if self.token:
            page = self._read_onwards(walk, self.token)
        elif self.paging.offset:
            page = self._read_at_offset(walk, head)
        else:
            page = self._read_first(walk, head)
        if page.has_more:
            self.continue_at(page.last_values, head)
        return page.items

    def shorten(self, size: int) -> None:
        """Have the next ``read()`` give a shorter page, of at most this many records."""
        self.size = size
        self.next_cursor = None
        if self.paging.style is Style.NUMBER or self.size < 1:
            limit = get_settings().MAX_PAGE_BYTES
            problem = f"This page would be larger than the limit of {limit} bytes (MAX_PAGE_BYTES)."
            raise Refusal(413, f"{problem} Use _limit and follow Next-Page.", limit=limit)

    def continue_at(self, last_values: Sequence[Any], head: int | None) -> None:
        token = write_token(Token(tuple(last_values), self.total, head), self._query())
        self.next_cursor = self._token_prefix + token

    def get_meta(self) -> dict[str, Any]:
        meta: dict[str, Any] = {"total": self.total}
        if self.paging.style is Style.NUMBER:
            meta["page"] = self.paging.page
        meta["per_page"] = self.paging.size
        meta["has_more"] = self.next_cursor is not None
        meta["next_cursor"] = self.next_cursor
        return meta

    def get_headers(self) -> dict[str, str]:
        headers = {"Total-Records": str(self.total)}
        links = self._links()
        if self.next_cursor:
            headers["Next-Page"] = self._url(**{self.paging.token_name: self.next_cursor})
            links.setdefault("next", headers["Next-Page"])
        headers["Link"] = ", ".join(f'<{url}>; rel="{name}"' for name, url in links.items())
        return headers

    def count_rows(self, walk: Walk, head: int | None) -> int:
        # A database can show each caller other rows for the same SQL, by row-level security.
        request = self.request
        caller = str(getattr(request.user, "pk", None)), str(request.auth)
        return count(walk.rows, head, (*caller, request.META.get("HTTP_HOST"), request.path))

    def _query(self) -> str:
        """Return the text that a token is bound to. Clients hold digests of it."""
        request = self.request
        asked = sorted(self.parameters.without(PAGING | PROJECTION | IGNORED).pairs)
        caller = str(getattr(request.user, "pk", None))
        request_parts = (request.method == "DELETE", request.path.rstrip("/"), caller, asked)
        query = self._token_prefix + repr(request_parts)
        return query if self._id_field.primary_key else f"{query} by {self._id_field.name}"

    def _read_first(self, walk: Walk, head: int | None) -> Slice:
        page = walk.read(self.size)
        if page.has_more and self.needs_total():
            self._count(walk, head)
        else:
            self._length = len(page.items)
            self.total = sum(type(item) is not Gone for item in page.items)
        return page

    def _read_onwards(self, walk: Walk, token: Token) -> Slice:
        self.total = self._length = token.total
        return walk.read(self.size, last_values=token.last_values)

    def _read_at_offset(self, walk: Walk, head: int | None) -> Slice:
        offset = self.paging.offset
        self._count(walk, head)
        if offset < self._length:
            return walk.read(self.size, offset=offset)
        if offset > self._length and self.paging.style is Style.OFFSET:
            problem = f"{offset} is past the end: there are {self._length} records."
            raise QueryError("offset", problem)
        return Slice([], False, ())

    def _count(self, walk: Walk, head: int | None) -> None:
        self.total = self._length = self.count_rows(walk, head)
        if self.paging.style is not Style.KEYSET:
            self._length += sum(departures.count() for departures in walk.tombstones)

    def _links(self) -> dict[str, str]:
        if self.paging.style is Style.KEYSET:
            return {"first": self._url()}
        size = self.paging.size
        offsets = self._link_offsets().items()
        if self.paging.style is Style.NUMBER:
            return {name: self._url(page=offset // size + 1) for name, offset in offsets}
        return {name: self._url(limit=size, offset=offset) for name, offset in offsets}

    def _link_offsets(self) -> dict[str, int]:
        size = self.paging.size
        offset = self.paging.offset
        last = max(self._length - 1, 0) // size * size
        offsets = {"first": 0, "last": last}
        if offset:
            offsets["prev"] = max(offset - size, 0) if offset < self._length else last
        if self.next_cursor:
            offsets["next"] = offset + self.size
        return offsets

    def _url(self, **changes: Any) -> str:
        kept = self.parameters.without([*STARTS, *changes]).pairs
        query = urlencode([*kept, *changes.items()], safe=":*")
        return f"{self._address}?{query}" if query else self._address

    @cached_property
    def _address(self) -> str:
        return absolute_url(self.request, self.request.path)
