"""Kinto's envelopes, parameters and defaults, over the core's views."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.http import QueryDict
from django.middleware.gzip import GZipMiddleware, re_accepts_gzip
from django.utils.cache import patch_vary_headers
from django.utils.text import compress_string
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.collection import collection_of
from django_fieldspace.api.filters import catalog_for
from django_fieldspace.api.http.errors import Problem
from django_fieldspace.api.http.messages import parameters_of
from django_fieldspace.api.openapi.vocabulary import INTEGER, STRING, Schema, record
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.subrequests import context_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.conf import get_settings
from django_fieldspace.query import values
from django_fieldspace.query.filters import read
from django_fieldspace.query.keyset import Walk
from django_fieldspace.query.paging import Style
from django_fieldspace.query.parameters import RESERVED, Parameters, split_names

# Query strings

#: Kinto reserves only names with an underscore. To its clients these are fields.
FIELD_NAMES = frozenset(name for name in RESERVED if not name.startswith("_"))
#: Each parameter that Kinto's clients send, and what the core calls it.
RENAMED = {"_to": "_before"} | {name: f"eq_{name}" for name in FIELD_NAMES}
DELETED_FILTERS = frozenset(
    f"{prefix}deleted" for prefix in ("", "eq_", "not_", "in_", "exclude_", "has_")
)
#: Begins the tokens of a list whose ties come newest first.
NEWEST_FIRST = "~"


def has_ties_newest_first(query: QueryDict) -> bool:
    """Whether this list breaks ties newest first.

    The first release broke them by id, and a list that began under it goes on in that order.
    """
    token = query.get("_token")
    return not token or token.startswith(NEWEST_FIRST)


def translated(query: QueryDict, own: Collection[str]) -> QueryDict:
    """Return the query under the core's names. ``own`` are those that the viewset reads."""
    result = query.copy()
    for name in query:
        if name in RENAMED and name not in own:
            result.setlistdefault(RENAMED[name]).extend(result.pop(name))
    return result


def without_deleted_field(query: QueryDict) -> QueryDict:
    """Take ``deleted`` out of ``_fields``. Kinto's clients ask for it, and tombstones have it."""
    result = query.copy()
    projections = []
    for text in query.getlist("_fields"):
        names = ["id" if name == "deleted" else name for name in split_names(text)]
        projections.append(",".join(names))
    if projections:
        result.setlist("_fields", projections)
    return result


@dataclass(frozen=True)
class Wanted:
    """What filters on ``deleted`` leave in. A tombstone has it as true, and a record lacks it."""

    records: bool = True
    tombstones: bool = True

    @classmethod
    def parse(cls, parameters: Parameters, names: Collection[str]) -> Wanted:
        found = [cls._of(name, text) for name, text in parameters.pairs if name in names]
        return cls(all(item.records for item in found), all(item.tombstones for item in found))

    @classmethod
    def _of(cls, name: str, text: str) -> Wanted:
        is_list = name in ("in_deleted", "exclude_deleted")
        items = split_names(text) if is_list else [text]
        given = [read(name, item, values.boolean) for item in items]
        names_true = True in given
        if name == "has_deleted":
            return cls(records=not names_true, tombstones=names_true)
        if name in ("not_deleted", "exclude_deleted"):
            return cls(records=True, tombstones=not names_true)
        return cls(records=False, tombstones=names_true)


# Envelopes and defaults

if TYPE_CHECKING:
    Base = EnvelopeView
else:
    Base = object

ERRNOS = {400: 107, 401: 104, 403: 121, 404: 110, 405: 115, 406: 107, 409: 122, 410: 202}
ERRNOS |= {412: 114, 413: 113, 415: 107, 429: 117, 503: 201}
UNDEFINED = 999
MISSING_PARENT = 111
#: The header that is at fault, for a status that does not name it.
HEADERS = {406: "Accept", 415: "Content-Type"}
SHORTEST_COMPRESSED = 200
GZIP = "django.middleware.gzip.GZipMiddleware"


@traits.register
class KintoErrors(Base):
    """Gives a view Kinto's error format."""

    error_schema = (
        "KintoError",
        record({"code": INTEGER, "errno": INTEGER, "error": STRING, "message": STRING}, details={}),
    )

    def get_openapi_tag(self, path: str) -> str:
        return "kinto"

    def error_body(self, problem: Problem) -> dict[str, Any]:
        details: Any = dict(problem.details)
        errno = details.pop("errno", ERRNOS.get(problem.status, UNDEFINED))
        error = HTTPStatus(problem.status).phrase
        if errno == ERRNOS[400]:
            error = "Invalid parameters"
            details = _invalid_parameters(problem)
        body = {"code": problem.status, "errno": errno, "error": error, "message": problem.message}
        if details:
            body["details"] = details
        return body


def _invalid_parameters(problem: Problem) -> list[dict[str, str]]:
    details = problem.details
    if "fields" in details:
        fields = details["fields"].items()
        return [_invalid("body", name, " ".join(messages)) for name, messages in fields]
    if "parameter" in details:
        return [_invalid("querystring", details["parameter"], problem.message)]
    header = details.get("header") or HEADERS.get(problem.status)
    if header:
        return [_invalid("header", header, problem.message)]
    return [_invalid("body", "", problem.message)]


def _invalid(location: str, name: str, description: str) -> dict[str, str]:
    return {"location": location, "name": name, "description": description}


@traits.register
class KintoPagination(FieldSpacePagination):
    """Pages as Kinto does: long pages, and a count only for HEAD."""

    wanted = Wanted()

    def get_defaults(self, *, for_sync: bool) -> tuple[int, Style]:
        return get_settings().MAX_LIMIT, Style.KEYSET

    def needs_total(self) -> bool:
        return False

    def read(self, walk: Walk, head: int | None = None) -> list[Any]:
        if not self.wanted.records:
            walk.rows = walk.rows.none()
        if not self.wanted.tombstones:
            walk.tombstones = []
        if not self._is_head:
            return super().read(walk, head)
        self.total = self.count_rows(walk, head)
        return []

    def get_headers(self) -> dict[str, str]:
        if self._is_head:
            return dict.fromkeys(("Total-Records", "Total-Objects"), str(self.total))
        return {name: value for name, value in super().get_headers().items() if name == "Next-Page"}

    @property
    def _token_prefix(self) -> str:
        if has_ties_newest_first(self.request.query_params):
            return NEWEST_FIRST
        return ""

    @property
    def _is_head(self) -> bool:
        return compat.django_request(self.request).method == "HEAD"


@traits.register
class KintoRecords(KintoErrors):
    """Goes in front of a viewset, and gives it Kinto's envelopes and parameters."""

    sorts_true_first = False
    speaks_native = False

    @property
    def sorts_ties_newest_first(self) -> bool:
        return has_ties_newest_first(self.request.query_params)

    def envelope_schema(self, data: Schema, meta: Schema, others: dict[str, Schema]) -> Schema:
        return record({"data": data}, **others)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        own = getattr(self, "extra_query_params", ())
        if request.query_params:
            _set_query(request, translated(request.query_params, own))
        super().initial(request, *args, **kwargs)
        # The list that a DELETE runs must refuse these filters: it does not use our paginator.
        if request.method == "GET" and not context_of(request).is_internal:
            _take_deleted_parameters(self)

    def envelope(self, data: Any, permissions: Any = None, **meta: Any) -> dict[str, Any]:
        if not isinstance(data, dict) or "id" not in data or self.request.method == "DELETE":
            return {"data": data}
        is_partial = split_names(self.request.query_params.get("_fields", ""))
        if is_partial and self.request.method == "GET":
            return {"data": data}
        return {"data": data, "permissions": permissions or {}}

    def finalize_response(
        self, request: Request, response: Response, *args: Any, **kwargs: Any
    ) -> Response:
        response = super().finalize_response(request, response, *args, **kwargs)
        if isinstance(response, Response) and "ETag" in response and _will_be_gzipped(request):
            response.add_post_render_callback(_compress)
        return response


def _set_query(request: Request, query: Any) -> None:
    compat.django_request(request).GET = query


def _take_deleted_parameters(view: Any) -> None:
    """Treat ``deleted`` as a tombstone's field, unless the project's records have their own."""
    query = view.request.query_params
    filters = DELETED_FILTERS.intersection(query).difference(view.extra_query_params)
    if not filters and "deleted" not in split_names(query.get("_fields", "")):
        return
    if catalog_for(view, collection_of(view).model._base_manager.all()).find("deleted"):
        return
    _set_query(view.request, without_deleted_field(query))
    if view.action == "list":
        view.extra_query_params = [*view.extra_query_params, *filters]
        view.paginator.wanted = Wanted.parse(parameters_of(view.request), filters)


def _will_be_gzipped(request: Request) -> bool:
    accepted = request.headers.get("Accept-Encoding", "")
    return GZIP in settings.MIDDLEWARE and re_accepts_gzip.search(accepted) is not None


def _compress(response: Any) -> None:
    """Compress the response here, so that ``GZipMiddleware`` leaves it alone.

    The middleware weakens the ETag of what it compresses, and kinto.js cannot read that.
    """
    if len(response.content) >= SHORTEST_COMPRESSED:
        padding = GZipMiddleware.max_random_bytes
        response.content = compress_string(response.content, max_random_bytes=padding)
        response["Content-Encoding"] = "gzip"
        patch_vary_headers(response, ["Accept-Encoding"])
