"""Describes a router's collections, by running their viewsets' code for made-up callers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from django.core.management import CommandError
from django.urls import Resolver404, ResolverMatch, URLPattern, URLResolver, get_resolver, resolve
from django.utils import translation
from django.utils.regex_helper import normalize
from rest_framework.fields import empty
from rest_framework.request import clone_request

from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.endpoints.routes import OverridablePattern
from django_fieldspace.api.filters import FieldSpaceFilter, catalog_for
from django_fieldspace.api.sync.views import describe_collection
from django_fieldspace.checks.stand_ins import AnyArguments, stand_in_request, why, without_queries
from django_fieldspace.client_schema.fields import Field, fields_of
from django_fieldspace.client_schema.typescript import (
    PARAMETER,
    Member,
    Type,
    block,
    literals,
    template,
    union,
)
from django_fieldspace.declarations import id_field, is_owner, scope_field

#: Of the route that knows a router's collections.
ROUTE = "fieldspace-sync-collections"
#: The client's name for each of a viewset's actions.
WRITES = {"create": "create", "partial_update": "update", "destroy": "delete"}
METHODS = {"list": "GET", "create": "POST", "partial_update": "PATCH", "destroy": "DELETE"}
#: Every record has these, and the client looks after them.
COMMON = ("id", "last_modified")

ANYTHING = ("Record<string, any>",)
UNTYPED = block(
    [
        *(Member(name, ANYTHING) for name in ("row", "create", "update")),
        Member("write", literals(WRITES.values())),
        *(Member(name, ("string",)) for name in ("action", "file", "param")),
    ]
)

Fields = dict[str, Field]


@dataclass(frozen=True)
class Described:
    #: What the client reads when it runs. None if the collection is left untyped.
    shape: dict[str, Any] | None
    types: Type


def describe_router(url: str | None, untyped: Iterable[str]) -> dict[str, Described]:
    """Describe each collection of the router at a URL, or of the only router, by its prefix."""
    with translation.override(None):
        match = _route_at(url)
        listings: dict[str, URLPattern] = {}
        for listing in match.func.view_initkwargs["patterns"]:  # type: ignore[attr-defined]
            listings.setdefault(_prefix_of(listing), listing)
        for name in untyped:
            if name not in listings:
                raise CommandError(f"--untyped names {name!r}. Choose from: {', '.join(listings)}.")
        return {
            name: Described(None, UNTYPED) if name in untyped else _describe(name, listing, match)
            for name, listing in sorted(listings.items())
            if name
        }


def _route_at(url: str | None) -> ResolverMatch:
    routes = dict.fromkeys(_routes(get_resolver().url_patterns))
    mounts = [[mount.rstrip("/") or "/" for mount in route.mounts()] for route in routes]
    known = ", ".join(mount for own in mounts for mount in own)
    if not routes:
        raise CommandError("The project's URLs include no FieldSpaceRouter.")
    if url is None and len(routes) > 1:
        raise CommandError(f"There are several routers. Choose one with --url: {known}.")
    mount = (mounts[0][0] if url is None else url).strip("/")
    try:
        match = resolve(f"/{mount}/sync/collections" if mount else "/sync/collections")
    except Resolver404:
        match = None
    if match is None or match.url_name != ROUTE:
        raise CommandError(f"No router answers at '/{mount}'. Give --url as one of: {known}.")
    return match


def _routes(patterns: Iterable[Any]) -> Iterator[OverridablePattern]:
    for pattern in patterns:
        if isinstance(pattern, URLResolver):
            yield from _routes(pattern.url_patterns)
        elif pattern.name == ROUTE:
            yield pattern


def _prefix_of(listing: URLPattern) -> str:
    text, parameters = normalize(listing.pattern.regex.pattern)[0]
    return text % dict.fromkeys(parameters, PARAMETER) if parameters else text


def _describe(name: str, listing: URLPattern, match: ResolverMatch) -> Described:
    """Describe a collection, or refuse if that cannot be done once for all of its users."""
    viewset = listing.callback.cls.__name__  # type: ignore[attr-defined]
    remedy = (
        f"Have {viewset} give the same fields to everyone when its swagger_fake_view attribute is "
        f"set. Or pass --untyped {name}."
    )
    try:
        with without_queries():
            for_staff = _describe_for(StandIn(listing, match, is_staff=True))
            for_others = _describe_for(StandIn(listing, match, is_staff=False))
    except Exception as error:
        problem = f"for a made-up user, {why(error)}"
        raise CommandError(f"{name} cannot be described: {problem}. {remedy}") from error
    if for_staff != for_others:
        raise CommandError(f"{name} cannot be described: its fields depend on who asks. {remedy}")
    return for_staff


@dataclass(frozen=True)
class StandIn:
    """Makes a collection's views for a made-up user."""

    listing: URLPattern
    match: ResolverMatch
    is_staff: bool

    def view(self, action: str) -> Any:
        callback: Any = self.listing.callback
        view = callback.cls(**callback.initkwargs)
        request: Any = clone_request(stand_in_request(is_staff=self.is_staff), METHODS[action])
        request.resolver_match = self.match
        request.accepted_media_type = "application/json"
        view.request = request
        view.action = action
        view.detail = action == "partial_update"
        view.args = ()
        view.kwargs = AnyArguments(self.match.kwargs)
        view.format_kwarg = None
        view.swagger_fake_view = True  # As the generators of OpenAPI documents do.
        version = view.determine_version(request, **self.match.kwargs)
        request.version, request.versioning_scheme = version
        return view

    def fields(self, action: str) -> Fields:
        collection = collection_of(self.view(action))
        found = fields_of(collection.hooks.get_serializer(), collection.model)
        return {name: field for name, field in found.items() if name not in COMMON}

    def writable_fields(self, action: str) -> Fields:
        return {name: one for name, one in self.fields(action).items() if not one.field.read_only}


def _describe_for(stand_in: StandIn) -> Described:
    view = stand_in.view("list")
    collection = collection_of(view)
    description = describe_collection(collection)
    del description["path"]
    writes = [
        write
        for action, write in WRITES.items()
        if hasattr(view, action) and METHODS[action].lower() in view.http_method_names
    ]
    record = Record(
        {name: one for name, one in stand_in.fields("list").items() if not one.field.write_only},
        stand_in.writable_fields("create") if "create" in writes else None,
        stand_in.writable_fields("partial_update") if "update" in writes else None,
    )
    shape = {
        "description": description,
        "fields": record.fields(),
        "create": record.create_rules(),
        "update": record.update_rules(),
        "delete": "delete" in writes,
    }
    members = [
        Member("row", record.row_type()),
        Member("create", record.create_type(needs_id=description["id"] == "client")),
        Member("update", record.update_type(description["files"])),
        Member("write", literals(writes)),
        Member("action", literals(description.get("actions", ()))),
        Member("file", literals(description.get("downloads", ()))),
        Member("param", _parameters(view, collection)),
    ]
    return Described(shape, block(members))


def _parameters(view: Any, collection: Collection) -> Type:
    """Return the names that a subscription can filter by."""
    try:
        rows = collection.hooks.get_queryset()
        attributes = catalog_for(view, rows, "filter_fields").attributes
        others = FieldSpaceFilter().foreign_parameters(view.request, rows, view)
    except Exception:  # The project's code needs a real user. The server still checks the names.
        return ("string",)
    paths = [template(f"{name}.{PARAMETER}") for name, one in attributes.items() if one.is_json]
    fields = " | ".join([*literals(attributes), *paths])
    search = ["q"] if view.search_fields else []
    return (f"Filter<{fields}>", *literals(sorted({*others, *search} - {"format"})))


@dataclass(frozen=True)
class Record:
    """A collection's fields. A viewset can have another serializer for each action."""

    shown: Fields
    #: The writable ones, or None if the viewset does not offer the action.
    create: Fields | None
    update: Fields | None

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for fields in (self.shown, self.create or {}, self.update or {}):
            for name, field in fields.items():
                found[name] = field.conversion() | found.get(name, {})
        for name in self.shown:
            default = self._default(name)
            if default is not empty:
                found[name]["default"] = default
        return found

    def create_rules(self) -> dict[str, Any] | None:
        if self.create is None:
            return None
        return {
            name: ({"required": True} if self._is_required(name) else {}) | field.rules()
            for name, field in self.create.items()
        }

    def update_rules(self) -> dict[str, Any] | None:
        if self.update is None:
            return None
        return {name: field.rules() for name, field in self.update.items()}

    def row_type(self) -> Type:
        """A row shows what was written until the server answers, and nothing that only it knows."""
        members = [Member("id", ("string",)), Member("last_modified", ("number",), True)]
        for name, field in self.shown.items():
            written = [
                one[name].written_type()
                for one in (self.create, self.update)
                if one and name in one
            ]
            default = self._default(name)
            kind = union(field.shown_type(), *written, ["null"] if default is None else [])
            is_known = self.create is None or self._is_required(name) or default is not empty
            members.append(Member(name, kind, field.may_be_absent or not is_known, field.help_text))
        return block(members)

    def create_type(self, *, needs_id: bool) -> Type:
        members = [
            Member(name, field.written_type(), not self._is_required(name), field.help_text)
            for name, field in (self.create or {}).items()
        ]
        return block([Member("id", ("string",), not needs_id), *members])

    def update_type(self, files: list[str]) -> Type:
        """A file field also takes its present URL back."""
        members = [
            Member(
                name,
                union(field.written_type(), ["string"] if name in files else []),
                True,
                field.help_text,
            )
            for name, field in (self.update or {}).items()
        ]
        return block([Member("id", ("string",), True), *members])

    def _is_required(self, name: str) -> bool:
        field = (self.create or {}).get(name)
        return field is not None and field.field.required and not _is_filled_in(field)

    def _default(self, name: str) -> Any:
        field = self.shown[name]
        if self.create is None or self._is_required(name) or _is_filled_in(field):
            return empty
        return field.default(self.create.get(name))


def _is_filled_in(field: Field) -> bool:
    """Whether the server gives a new record this value itself: its id, or its owner."""
    scope = scope_field(field.model)
    return field.column == id_field(field.model) or (field.column == scope and is_owner(scope))
