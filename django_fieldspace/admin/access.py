"""Says on a record's page who can see it, and why."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from django.db import models
from django.template.loader import render_to_string
from django.utils.translation import gettext as _

from django_fieldspace.admin.sharing import PrincipalDirectory
from django_fieldspace.declarations import (
    is_owner,
    is_shareable,
    origin_field,
    scope_field,
    scope_sources,
)
from django_fieldspace.feed.rules import principals_given
from django_fieldspace.feed.tombstones import live_rows
from django_fieldspace.models.sharing import PERMISSIONS, holders

#: How many users and groups are named for each reason.
MOST_NAMED = 20


class Reason(NamedTuple):
    why: str
    #: Empty if only the project's code can tell.
    principals: Sequence[str]
    can_write: bool


def describe_access(row: Any, directory: PrincipalDirectory) -> str:
    """Return a table of the reasons, with the names that the request may see."""
    is_deleted = getattr(row, "deleted", False) is True
    reasons = [] if is_deleted else list(_reasons(row, row._state.db))
    names = directory.labels({name for item in reasons for name in item.principals[:MOST_NAMED]})
    lines = [
        {
            "names": [names[name] for name in reason.principals[:MOST_NAMED]],
            "more": max(len(reason.principals) - MOST_NAMED, 0),
            "reason": reason,
        }
        for reason in reasons
    ]
    return render_to_string("django_fieldspace/admin/access.html", {"lines": lines})


def _reasons(row: Any, using: str) -> Iterator[Reason]:
    model = row._meta.model
    yield from _by_scope(row, using)
    if is_shareable(model):
        for name in PERMISSIONS:
            if principals := holders(row, name):
                yield Reason(_("Shared"), sorted(principals), name == "write")
    for rule, given in principals_given(row, using):
        if given:
            yield Reason(_("The rule %(rule)s") % {"rule": rule.declared}, given, rule.can_write)


def _by_scope(row: models.Model, using: str) -> Iterator[Reason]:
    model = row._meta.model
    field, origin = scope_field(model), origin_field(model)
    if field is None or origin is None:
        return
    # From the database, since a form that is shown again has changed the instance.
    stored = model._base_manager.using(using).filter(pk=row.pk)
    value = stored.values_list(field.attname, flat=True).first()
    sources = scope_sources(model)
    if value is None or sources[:1] == (field,):
        return
    why = _("Its %(scope)s") % {"scope": origin.verbose_name}
    if is_owner(field):
        owners = stored.values_list(f"{field.name}__pk", flat=True)
        yield Reason(why, [f"user:{key}" for key in owners], True)
    elif sources:
        for source in live_rows(sources[0].model, using).filter(**{sources[0].attname: value}):
            for reason in _reasons(source, using):
                yield reason._replace(why=f"{why} “{source}”: {reason.why}")
    else:
        yield Reason(f"{why} ({value})", [], True)
