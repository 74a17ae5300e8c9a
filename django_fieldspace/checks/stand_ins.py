"""Runs a viewset's code for made-up callers, to see whether its rows depend on who asks, or when.

No query is let through, so the result is the same with any database, or with none.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from typing import Any, NoReturn
from uuid import UUID

from django.contrib.auth import get_user_model
from django.db import connections, models
from django.db.models.functions import Now
from django.http import HttpRequest
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import options, traits
from django_fieldspace.api.collection import Collection, collection_for_listing
from django_fieldspace.checks.serializers import Finding
from django_fieldspace.compat import database_of
from django_fieldspace.declarations import has_rules, scope_field, steps_of, value_field
from django_fieldspace.feed.rules import rules_in

#: What code that reads the time is likely to call.
CLOCK_NAMES = {"now", "today", "localdate", "localtime", "Now"}

FOR_THE_CALLER = (
    "For what the rows' own fields say, such as public or shared with me, give the model rules in "
    "sync_readers and sync_writers. For anything else, such as an active workspace, return it from "
    "get_sync_context(). A filter that only repeats the scope can be removed."
)
FOR_THE_TIME = (
    "Return the period, such as today's date, from get_sync_context(). Or have a scheduled job set "
    "a flag, for the queryset or for rules in sync_readers."
)


class NeedsDatabase(Exception):
    pass


class AnyArguments(dict[str, str]):
    """A URL's arguments. The value is both a number and a UUID."""

    def __missing__(self, name: str) -> str:
        return UUID(int=1).hex


def _refuse_query(*args: Any) -> NoReturn:
    raise NeedsDatabase("it reads the database")


@contextmanager
def without_queries() -> Iterator[None]:
    with ExitStack() as stack:
        for connection in connections.all():
            stack.enter_context(connection.execute_wrapper(_refuse_query))
        yield


def stand_in_request(*, is_staff: bool) -> Request:
    """Return a GET by a user who is not stored. The two kinds differ in each column that can."""
    number = 2 if is_staff else 1
    samples: dict[Any, Any] = {
        models.BooleanField: is_staff,
        models.IntegerField: number,
        models.UUIDField: UUID(int=number),
        models.CharField: str(number),
        models.TextField: str(number),
    }
    user = get_user_model()()
    for field in user._meta.concrete_fields:
        for kind, value in samples.items():
            if isinstance(value_field(field), kind) and field.name not in ("is_active", "deleted"):
                setattr(user, field.attname, value)
    plain = HttpRequest()
    plain.method = "GET"
    request = Request(plain)
    request.user = user
    request.auth = None
    request.version = request.versioning_scheme = None
    return request


def stand_in_list(viewset: Any, *, is_staff: bool = True) -> Collection:
    request = stand_in_request(is_staff=is_staff)
    return collection_for_listing(viewset, request, kwargs=AnyArguments())


def rows_for_stand_in(viewset: Any, *, is_staff: bool = True) -> models.QuerySet[Any]:
    """Return what the viewset's own code leaves in. It raises whatever that code does."""
    with without_queries():
        hooks = stand_in_list(viewset, is_staff=is_staff).hooks
        return hooks.apply_guards(hooks.get_queryset())


def why(error: Exception) -> str:
    return str(error) if isinstance(error, NeedsDatabase) else f"it raises {error!r}"


def unchecked_serializer(error: Exception) -> Finding:
    return Finding(
        "W324",
        f"The serializer was not checked: for a made-up user, {why(error)}.",
        "Have it give all its fields when its context has no request. Or cover it with "
        "assert_dependencies_declared() in a test, and silence fieldspace.W324.",
    )


def as_warning(finding: Finding) -> Finding:
    """A real request may fare otherwise than a made-up one, so what that finds is no error."""
    if finding.number.startswith("W"):
        return finding
    return Finding("W325", f"For a made-up user: {finding.message}", finding.hint)


def unfollowed_filters(viewset: Any, model: type[models.Model]) -> Iterator[Finding]:
    """Warn of a queryset or backend whose rows can change with no write that the feed would see."""
    if traits.traits_of(viewset).get_sync_context:
        return
    consequence = "Clients are not told when that changes, so they miss rows or keep old ones."
    by_time = Finding("W323", f"The viewset's rows depend on the time. {consequence}", FOR_THE_TIME)
    try:
        plain, staff = (rows_for_stand_in(viewset, is_staff=flag) for flag in (False, True))
        with without_queries():
            columns = _columns_beyond_access(plain, staff)
    except Exception as error:
        if _names_the_time(viewset):
            yield by_time
        elif not has_rules(model):
            message = f"The viewset's rows seem to depend on the caller, as {why(error)} for one."
            yield Finding("W323", f"{message} {consequence}", FOR_THE_CALLER)
        return
    if _compares_with_time(plain) or _compares_with_time(staff):
        yield by_time
    elif columns:
        message = f"The viewset's rows depend on the caller, through {', '.join(sorted(columns))}."
        yield Finding("W323", f"{message} {consequence}", FOR_THE_CALLER)


def _names_the_time(viewset: Any) -> bool:
    used = traits.names_used_by(viewset, "get_queryset")
    for kind in (viewset, *options.backends_of(viewset)):
        used |= traits.names_used_by(kind, "filter_queryset")
    return not used.isdisjoint(CLOCK_NAMES)


def _compares_with_time(rows: models.QuerySet[Any]) -> bool:
    for expression in compat.expressions_in_conditions(rows):
        value = getattr(expression, "rhs", getattr(expression, "value", None))
        values = value if isinstance(value, list | tuple) else [value]
        if isinstance(expression, Now) or any(isinstance(item, date) for item in values):
            return True
    return False


def _columns_beyond_access(one: models.QuerySet[Any], other: models.QuerySet[Any]) -> set[str]:
    """Name the columns by which two callers' rows differ, besides the scope's and the rules'."""
    model: Any = one.model
    scope = tuple(steps_of(model)) or (scope_field(model),)
    in_rules = {
        column.source for rule in rules_in(model, database_of(one)) for column in rule.columns
    }
    first, second = _conditions_by_sql(one), _conditions_by_sql(other)
    conditions = first | second
    found = set()
    for sql in first.keys() ^ second.keys():
        paths = list(compat.paths_in_conditions(conditions[sql]))
        for path in paths or [(model._meta.pk,)]:
            is_subquery = path == (model._meta.pk,)
            if is_subquery and has_rules(model):
                continue
            if path[: len(scope)] != scope and path[-1] not in in_rules:
                found.add(
                    "a subquery" if is_subquery else f"{path[-1].model.__name__}.{path[-1].name}"
                )
    return found


def _conditions_by_sql(rows: models.QuerySet[Any]) -> dict[str, Any]:
    """Return a queryset for each condition, without those that no row can ever meet."""
    found = {}
    for condition in compat.conditions_of(rows):
        alone = compat.with_conditions(rows, [condition])
        _, where, values = compat.compile_source(alone)
        if where is not None:
            found[repr((where, values))] = alone
    return found
