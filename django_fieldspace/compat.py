"""Every use of a private name of Django, DRF, Channels, drf-spectacular, daphne or uvicorn.

``tests/test_compat.py`` has a test for each, so a new release of one of them fails there first.
"""

from __future__ import annotations

import copy
import io
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.core.handlers.asgi import ASGIRequest
from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.expressions import Col
from django.db.models.lookups import Exact
from django.db.models.query import ModelIterable
from django.db.models.sql.query import Query
from django.db.models.sql.where import WhereNode
from django.http import HttpRequest, QueryDict
from django.utils.datastructures import MultiValueDict
from django.utils.functional import cached_property

if TYPE_CHECKING:
    from rest_framework.request import Request

ThingT = TypeVar("ThingT")
ModelClassT = TypeVar("ModelClassT", bound=type[models.Model])
#: Gives sets of field names, each with the values that no other instance may have in them.
Claims = Callable[[models.Model, Collection[str]], Iterable[tuple[Sequence[str], Hashable]]]


# Django's querysets


def database_of(rows: models.QuerySet[Any]) -> str:
    """Return the alias to write to: the one chosen with ``using()``, else the router's."""
    queryset: Any = rows
    return str(queryset._db or router.db_for_write(rows.model, **queryset._hints))


def put_router_first(first: object) -> None:
    """Have Django ask this router before the project's, if the project has any."""
    routers = router.routers
    if routers and first not in routers:
        router.routers = [first, *routers]


def forget_results(rows: models.QuerySet[Any]) -> None:
    """Make a queryset read again, as ``delete()`` and ``update()`` do."""
    rows._result_cache = None


def prefetches_of(rows: models.QuerySet[Any]) -> Sequence[str | models.Prefetch[Any]]:
    queryset: Any = rows
    return tuple(queryset._prefetch_related_lookups)


def has_known_related_objects(rows: models.QuerySet[Any]) -> bool:
    """Whether rows are given an instance that exists already, as those of ``user.notes`` are."""
    queryset: Any = rows
    return bool(queryset._known_related_objects)


class Loader(ModelIterable):  # type: ignore[type-arg]
    """Makes a queryset's instances in place of Django. A subclass overrides ``load()``."""

    @classmethod
    def attach(cls, rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
        """Return a copy that uses this class, unless the queryset does not make instances."""
        rows = rows.all()
        if rows._iterable_class is ModelIterable:
            rows._iterable_class = cls
        return rows

    @staticmethod
    def load_as_django(rows: models.QuerySet[Any]) -> list[Any]:
        return list(ModelIterable(rows))

    def load(self, rows: models.QuerySet[Any]) -> list[Any]:
        return self.load_as_django(rows)

    def __iter__(self) -> Iterator[Any]:
        if self.chunked_fetch:  # iterator() must not hold every row.
            return super().__iter__()
        return iter(self.load(self.queryset))


def yields_instances(rows: models.QuerySet[Any]) -> bool:
    """Whether iterating gives model instances that Django alone has made."""
    kind = type(rows)
    return (
        (rows._iterable_class is ModelIterable or issubclass(rows._iterable_class, Loader))
        and kind.__iter__ is models.QuerySet.__iter__
        and kind._fetch_all is models.QuerySet._fetch_all
    )


def conditions_of(rows: models.QuerySet[Any]) -> list[Any]:
    """Return the parts of a queryset's WHERE clause, all of which a row must meet."""
    where = rows.query.where
    is_conjunction = where.connector == "AND" or len(where.children) <= 1
    if is_conjunction and not where.negated:
        return list(where.children)
    return [where]


def with_conditions(rows: models.QuerySet[Any], conditions: Sequence[Any]) -> models.QuerySet[Any]:
    """Return a copy of the queryset with only these of its ``conditions_of()``."""
    rows = rows.all()
    rows.query.where = WhereNode(list(conditions))
    return rows


def field_required_false(rows: models.QuerySet[Any], condition: Any) -> Any:
    """Return the model's own field if the condition is ``field=False``, and otherwise None."""
    if not isinstance(condition, Exact) or condition.rhs is not False:
        return None
    column = condition.lhs
    if isinstance(column, Col) and column.alias == rows.query.base_table:
        return column.target
    return None


def expressions_in_conditions(rows: models.QuerySet[Any]) -> Iterator[Any]:
    """Yield each lookup, column, value and function in the WHERE clause, outermost first."""
    waiting: list[Any] = [rows.query.where]
    while waiting:
        node = waiting.pop()
        if not isinstance(node, WhereNode):
            yield node
        if hasattr(node, "get_source_expressions"):
            waiting += node.get_source_expressions()


def paths_in_conditions(rows: models.QuerySet[Any]) -> Iterator[tuple[Any, ...]]:
    """Yield each column in the WHERE clause, after the relations that lead to its table."""
    for column in expressions_in_conditions(rows):
        if isinstance(column, Col):
            path = [column.target]
            table: Any = rows.query.alias_map[column.alias]
            while table.parent_alias:
                path.insert(0, table.join_field)
                table = rows.query.alias_map[table.parent_alias]
            yield tuple(path)


def compile_source(rows: models.QuerySet[Any]) -> tuple[list[str], str | None, list[Any]]:
    """Return a queryset's FROM terms, its WHERE, and the values of both.

    There are no terms until a filter has named the model's table. WHERE is None if nothing matches.
    """
    compiler = rows.query.get_compiler(rows.db)
    where: str | None
    values: Sequence[Any] = ()
    try:
        where, values = compiler.compile(rows.query.where)
    except EmptyResultSet:
        where = None
    except FullResultSet:
        where = "TRUE"
    tables, join_values = compiler.get_from_clause()
    return list(tables), where, [*join_values, *values]


def compile_condition(
    condition: models.Lookup[Any], connection: BaseDatabaseWrapper
) -> tuple[str, Sequence[Any]]:
    """Return the SQL and values of a lookup that belongs to no queryset."""
    try:
        sql, values = Query(None).get_compiler(connection=connection).compile(condition)
    except EmptyResultSet:
        return "FALSE", ()
    except FullResultSet:
        return "TRUE", ()
    return sql, values


def compile_select(rows: models.QuerySet[Any]) -> tuple[str, Sequence[Any]]:
    """Return a queryset's SQL and its values. The SQL is empty if nothing can match."""
    try:
        sql, values = rows.query.get_compiler(rows.db).as_sql()
    except EmptyResultSet:
        return "", ()
    return sql, values


# Django's models and formsets


def forget_fields(model: type[models.Model]) -> None:
    """Have a model's proxies see a field that it has gained since they were made."""
    for proxy in model.__subclasses__():
        proxy._meta._expire_cache()  # type: ignore[attr-defined]
        forget_fields(proxy)


class _Claim(tuple[str, ...]):
    """The field names of a formset's unique check, empty until two forms have the same values.

    A formset gathers its forms' checks in a set, and that is where two claims meet. With plain
    names it would report duplicates among rows that a conditional constraint leaves out.
    """

    values: Hashable
    is_contested = False

    def __hash__(self) -> int:
        return hash(self.values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Claim) or (self[:], self.values) != (other[:], other.values):
            return False
        self.is_contested = True
        other.is_contested = True
        return True

    def __iter__(self) -> Iterator[str]:
        return iter(self[:] if self.is_contested else ())


def unique_in_formsets(claims_of: Claims) -> Callable[[ModelClassT], ModelClassT]:
    """Decorate an abstract model, so that a formset refuses two rows with the same claim."""

    def decorate(model: Any) -> Any:
        def unique_checks(
            self: Any,
            exclude: Collection[str] | None = None,
            include_meta_constraints: bool = False,
        ) -> Any:
            inherited = super(model, self)._get_unique_checks
            checks, date_checks = inherited(exclude, include_meta_constraints)
            if include_meta_constraints:  # Only formsets ask for these.
                for names, values in claims_of(self, exclude or ()):
                    claim = _Claim(names)
                    claim.values = values
                    checks.append((type(self), claim))
            return checks, date_checks

        model._get_unique_checks = unique_checks
        return model

    return decorate


# Django's transactions and migrations


def only_tests_hold_a_transaction(connection: BaseDatabaseWrapper) -> bool:
    """Whether each open ``atomic()`` is one that ``TestCase`` wraps round a test."""
    return all(getattr(block, "_from_testcase", False) for block in connection.atomic_blocks)


def is_in_test_case(connection: BaseDatabaseWrapper) -> bool:
    """Whether the open transaction is one that ``TestCase`` will roll back."""
    return any(getattr(block, "_from_testcase", False) for block in connection.atomic_blocks)


def non_atomic_databases(view: Any) -> set[str]:
    """Return the aliases for which ``non_atomic_requests()`` has marked a view function."""
    return set(getattr(view, "_non_atomic_requests", ()))


def copy_as(thing: Any, kind: type[ThingT]) -> ThingT:
    """Return a copy of a migration operation or a manager, as a subclass or superclass."""
    duplicate = copy.copy(thing)
    duplicate.__class__ = kind
    return duplicate  # type: ignore[no-any-return]


# Requests


def django_request(request: Request) -> HttpRequest:
    """Return the ``HttpRequest`` that DRF's request wraps."""
    return request._request


def set_successful_authenticator(request: Request, authenticator: Any) -> None:
    authenticated: Any = request
    authenticated._authenticator = authenticator


def spooled_length(request: HttpRequest) -> int | None:
    """Return the length of the unread body, which ASGI holds in a file. None under WSGI."""
    stream = getattr(request, "_stream", None)
    if not isinstance(request, ASGIRequest) or stream is None:
        return None
    start = stream.tell()
    length = stream.seek(0, io.SEEK_END)
    stream.seek(start)
    return int(length)


def has_read_body(request: Request) -> bool:
    return bool(vars(django_request(request)).get("_read_started"))


def was_read_as_form(request: HttpRequest) -> bool:
    """Whether ``request.POST`` has used up the body, after which DRF asks no parser."""
    state = vars(request)
    return bool(state.get("_read_started")) and "_post" in state and "_body" not in state


def set_parsed(request: Request, parsed: Any) -> None:
    """Give a request the ``DataAndFiles`` that a parser would have."""
    vars(request).update(_data=parsed.data, _full_data=parsed.data, _files=parsed.files)


class DerivedRequest(HttpRequest):
    """A request with its own body, and what middleware put on another, such as the session."""

    NOT_CARRIED = frozenset(
        {"POST", "headers", "_body", "_post", "_files"}
        | {"accepted_types", "accepted_types_by_precedence"}
    )

    def __init__(self, outer: HttpRequest, body: bytes, query: str = "") -> None:
        # HttpRequest.__init__() would only make what the outer request's attributes replace.
        state = vars(self)
        state.update(vars(outer))
        for name in self.NOT_CARRIED:
            state.pop(name, None)
        self.GET = QueryDict(query)
        self.FILES = MultiValueDict()
        self.COOKIES = outer.COOKIES
        self.content_type = None
        self._outer_scheme = str(outer.scheme)
        self._stream = io.BytesIO(body)
        self._read_started = False

    @cached_property
    def POST(self) -> QueryDict:  # type: ignore[override]
        return QueryDict()

    def _get_scheme(self) -> str:
        return self._outer_scheme


def bare_copy(request: HttpRequest) -> HttpRequest:
    """Return a request with the same URL and headers, and nothing that code has put on it."""
    bare: Any = DerivedRequest.__new__(DerivedRequest)
    kept = ("method", "path", "path_info", "META", "GET", "COOKIES", "resolver_match")
    vars(bare).update({name: getattr(request, name) for name in kept}, _outer_scheme=request.scheme)
    return bare  # type: ignore[no-any-return]


# DRF


class WithoutModelPermissions:
    """For a view with no model for a project-wide ``DjangoModelPermissions`` to ask about."""

    _ignore_model_permissions = True


class WithModelPermissions:
    """Undoes ``WithoutModelPermissions``, for a subclass that has a queryset."""

    _ignore_model_permissions = False


#: What a serializer can override to choose the fields that it shows.
READABLE_FIELDS = "_readable_fields"
#: What DRF's metaclass puts on every serializer class.
DECLARED_FIELDS = "_declared_fields"


def declared_fields(serializer_class: type) -> dict[str, Any]:
    return dict(getattr(serializer_class, DECLARED_FIELDS))


# drf-spectacular


def map_serializer(inspector: Any, serializer: Any) -> dict[str, Any]:
    """Return the schema of a serializer's output, without registering it as a component."""
    return dict(inspector._map_serializer(serializer, "response"))


def extended_parameters(inspector: Any) -> dict[tuple[str, str], Any]:
    """Return ``@extend_schema``'s parameters by name and location. An excluded one is None."""
    return dict(inspector._process_override_parameters())


def allow_shared_scheme_names(authenticator_class: type) -> None:
    """Keep a class and its subclasses from the warning that two components have one name."""
    from drf_spectacular.drainage import set_override

    set_override(authenticator_class, "suppress_collision_warning", True)


# daphne, uvicorn and Channels


def _servers_send(send: Any) -> Any:
    """Return the server's own ASGI ``send``, from under Channels' session middleware."""
    from channels.sessions import InstanceSessionWrapper

    while isinstance(getattr(send, "__self__", None), InstanceSessionWrapper):
        send = send.__self__.real_send
    return send


def _daphne_protocol(send: Any) -> Any:
    """Return the connection's protocol, which is the one argument of daphne's partial ``send``."""
    return next(iter(getattr(_servers_send(send), "args", ())), None)


def daphne_is_secure(send: Any) -> bool:
    """Whether daphne itself serves a WebSocket over TLS. Its scope has no ``scheme`` to say so."""
    from twisted.internet.interfaces import ISSLTransport

    transport = getattr(_daphne_protocol(send), "transport", None)
    return bool(ISSLTransport.providedBy(transport))


def daphne_output(send: Any) -> Any:
    """Return the Twisted consumer that an ASGI ``send`` writes to, ready for our producer.

    It is None under another server, or if the client has gone.
    """
    # Importing these installs no reactor, but takes a while, and most processes serve no stream.
    from daphne.http_protocol import WebRequest
    from daphne.ws_protocol import WebSocketProtocol

    protocol = _daphne_protocol(send)
    if isinstance(protocol, WebSocketProtocol):
        protocol.transport.unregisterProducer()  # The HTTP channel that was upgraded.
        return protocol.transport
    if isinstance(protocol, WebRequest) and protocol.channel:
        return protocol
    return None


def release_daphne_output(output: Any, producer: object) -> None:
    """Take our producer off what ``daphne_output()`` gave, unless the connection has closed."""
    is_ours = getattr(output, "producer", None) is producer
    if is_ours and getattr(output, "channel", True):
        output.unregisterProducer()


def abort_uvicorn_connection(send: Any) -> None:
    """Drop a connection and its unsent output, which ASGI cannot. Nothing under another server."""
    transport = getattr(getattr(_servers_send(send), "__self__", None), "transport", None)
    if transport is not None and hasattr(transport, "abort"):
        transport.abort()
