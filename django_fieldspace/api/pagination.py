"""DRF pagination for every paging style at once. It works in any generic view."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from django.db import models
from django.utils.encoding import escape_uri_path
from django.utils.functional import cached_property
from rest_framework.pagination import BasePagination
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.filters import parameters_of, refusing_bad_queries
from django_fieldspace.conf import get_settings
from django_fieldspace.query.counting import count
from django_fieldspace.query.paging import Paging, Style, parse_paging
from django_fieldspace.query.parameters import IGNORED, PAGING, PROJECTION, QueryError
from django_fieldspace.query.tokens import Token, read_token, write_token
from django_fieldspace.query.walk import Gone, Slice, Walk

STARTS = ("page", "offset", "cursor", "_token")


def absolute_url(request: Any, path: str) -> str:
    """``path`` is as ``request.path`` has it: decoded, and with any script prefix."""
    base, request = get_settings().PUBLIC_URL, getattr(request, "_request", request)
    return (base.rstrip("/") if base else f"{request.scheme}://{request.get_host()}") + escape_uri_path(path)


class FieldSpacePagination(BasePagination):
    """Pages by ``page``/``per_page``, ``limit``/``offset``, ``cursor`` or ``_limit``/``_token``.

    The order is the queryset's, with the primary key to break ties.
    """

    #: The size of a page when the client names none, in place of the ``PAGE_SIZE`` setting.
    page_size: int | None = None

    def paginate_queryset(self, queryset: Any, request: Request, view: Any = None) -> list[Any]:
        with refusing_bad_queries():
            self.begin(request, queryset)
            return self.read(Walk(queryset))

    def get_paginated_response(self, data: Any) -> Response:
        return Response({"data": data, "meta": self.get_meta()}, headers=self.get_headers())

    # The steps of paginate_queryset(), which a ResourceViewSet takes one at a time to add the feed.

    def begin(self, request: Request, rows: models.QuerySet[Any], *, for_sync: bool = False) -> None:
        """Read the paging parameters. A client that syncs gets large keyset pages unless it says otherwise."""
        self.request, self.parameters = request, parameters_of(request)
        self.paging: Paging = parse_paging(self.parameters, *self.get_defaults(for_sync=for_sync))
        asked = sorted(self.parameters.without(PAGING | PROJECTION | IGNORED).pairs)
        caller = getattr(request.user, "pk", None)
        self._query = repr((request.method == "DELETE", request.path.rstrip("/"), str(caller), asked))
        self.token: Token | None = None
        self.next_cursor: str | None = None
        if self.paging.token:
            self.token = read_token(self.paging.token_name, self.paging.token, self._query, rows)

    def get_defaults(self, *, for_sync: bool) -> tuple[int, Style]:
        settings = get_settings()
        return (
            (settings.POLL_PAGE_SIZE, Style.KEYSET)
            if for_sync
            else (self.page_size or settings.PAGE_SIZE, Style.NUMBER)
        )

    def needs_total(self) -> bool:
        return True

    def read(self, walk: Walk, head: int | None = None) -> list[Any]:
        paging, token = self.paging, self.token
        if token:
            page = walk.read(paging.size, places=token.places)
            self.total = self._length = token.total
        elif paging.offset:
            self._count(walk, head)
            if paging.style is Style.OFFSET and paging.offset > self._length:
                raise QueryError("offset", f"{paging.offset} is past the end: there are {self._length} records.")
            page = (
                walk.read(paging.size, offset=paging.offset) if paging.offset < self._length else Slice([], False, ())
            )
        else:
            page = walk.read(paging.size)
            if page.has_more and self.needs_total():
                self._count(walk, head)
            else:
                self._length, self.total = (
                    len(page.items),
                    sum(type(item) is not Gone for item in page.items),
                )
        if page.has_more:
            self.continue_at(page.places, head)
        return page.items

    def continue_at(self, places: Sequence[Any], head: int | None) -> None:
        self.next_cursor = write_token(Token(tuple(places), self.total, head), self._query)

    def get_meta(self) -> dict[str, Any]:
        page = {"page": self.paging.page} if self.paging.style is Style.NUMBER else {}
        more = {"has_more": self.next_cursor is not None, "next_cursor": self.next_cursor}
        return {"total": self.total, **page, "per_page": self.paging.size, **more}

    def get_headers(self) -> dict[str, str]:
        headers, links = {"Total-Records": str(self.total)}, self._links()
        if self.next_cursor:
            headers["Next-Page"] = self._url(**{self.paging.token_name: self.next_cursor})
            links.setdefault("next", headers["Next-Page"])
        return headers | {"Link": ", ".join(f'<{url}>; rel="{name}"' for name, url in links.items())}

    def _count(self, walk: Walk, head: int | None) -> None:
        self.total = self._length = count(walk.rows, head)
        if self.paging.style is not Style.KEYSET:
            self._length += sum(source.count() for source in walk.tombstones)

    def _links(self) -> dict[str, str]:
        style, size, offset = self.paging.style, self.paging.size, self.paging.offset
        if style is Style.KEYSET:
            return {"first": self._url()}
        last = max(self._length - 1, 0) // size * size
        offsets = {"first": 0, "last": last}
        if offset:
            offsets["prev"] = max(offset - size, 0) if offset < self._length else last
        if self.next_cursor:
            offsets["next"] = offset + size
        if style is Style.NUMBER:
            return {name: self._url(page=start // size + 1) for name, start in offsets.items()}
        return {name: self._url(limit=size, offset=start) for name, start in offsets.items()}

    def _url(self, **changes: Any) -> str:
        kept = self.parameters.without([*STARTS, *changes]).pairs
        query = urlencode([*kept, *changes.items()], safe=":*")
        return self._address + (f"?{query}" if query else "")

    @cached_property
    def _address(self) -> str:
        return absolute_url(self.request, self.request.path)
