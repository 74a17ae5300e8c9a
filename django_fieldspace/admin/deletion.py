"""What the admin shows and does when rows are deleted, restored or removed for good."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from django.contrib import admin, messages
from django.contrib.admin import helpers
from django.contrib.admin.utils import get_deleted_objects
from django.core.exceptions import PermissionDenied
from django.db import IntegrityError, models, router
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.utils.text import capfirst
from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext

from django_fieldspace.admin import permissions, reach
from django_fieldspace.admin.permissions import DeletionPermissions
from django_fieldspace.compat import database_of
from django_fieldspace.models import relations
from django_fieldspace.models.deletion import Deletion
from django_fieldspace.tracking.transactions import writing

Confirmation = tuple[list[Any], dict[str, int], set[str], list[str]]


class DeletedFilter(admin.SimpleListFilter):
    title = _("deletion")
    parameter_name = "show"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [("live", _("Live")), ("deleted", _("Deleted")), ("all", _("All"))]

    def value(self) -> str:
        return super().value() or "live"

    def choices(self, changelist: Any) -> Iterator[Any]:
        """Without Django's own first choice, which says "All" and would mean the default."""
        choices = list(super().choices(changelist))
        return iter(choices[1:])

    def queryset(
        self, request: HttpRequest, queryset: models.QuerySet[Any]
    ) -> models.QuerySet[Any]:
        if self.value() == "all":
            return queryset.filter(deleted__in=[True, False])
        return queryset.filter(deleted__in=[self.value() == "deleted"])


def describe_soft_deletion(
    model_admin: admin.ModelAdmin[Any], request: HttpRequest, objs: Iterable[Any]
) -> Confirmation:
    """Django's own summary would list rows that a soft deletion leaves alone."""
    deletion = _deletion_of(model_admin.model, objs)
    listed: list[str] = []
    counts: dict[str, int] = {}
    for model, keys in deletion.rows.items():
        if keys:
            counts[str(model._meta.verbose_name_plural)] = len(keys)
        for row in chain.from_iterable(relations.by_keys(model, keys, deletion.using)):
            listed.append(_named(row))
    roots = list(objs)
    inquiry = permissions.Inquiry(model_admin, request, deletion.using)
    lacking = inquiry.lacking(permissions.may_delete, deletion.rows, roots)
    if not all(model_admin.has_delete_permission(request, row) for row in roots):
        lacking.add(str(model_admin.opts.verbose_name))
    listed.extend(_describe_cleared_links(deletion))
    blockers = sorted(_named(row) for row in deletion.protected | deletion.restricted)
    return listed, counts, lacking, blockers


def _deletion_of(model: type[models.Model], objs: Iterable[Any]) -> Deletion:
    if isinstance(objs, models.QuerySet):
        roots = model._base_manager.filter(pk__in=objs.values("pk"))
        return Deletion(roots, database_of(objs))
    roots = model._base_manager.filter(pk__in=[obj.pk for obj in objs])
    return Deletion(roots, router.db_for_write(model))


def lacking_to_remove(
    model_admin: admin.ModelAdmin[Any], request: HttpRequest, objs: Iterable[Any]
) -> set[str]:
    """For what removing the rows cascades to. Django asks only ``has_delete_permission()``."""
    rows = list(objs)
    if not rows:
        return set()
    using = router.db_for_write(model_admin.model, instance=rows[0])
    inquiry = permissions.Inquiry(model_admin, request, using)
    return inquiry.lacking(permissions.may_remove, reach.of_removal(rows, using), rows)


def _describe_cleared_links(deletion: Deletion) -> Iterator[str]:
    for field, _value, held in deletion.cleared():
        if held:
            names = {
                "count": len(held),
                "models": field.model._meta.verbose_name_plural,
                "field": field.verbose_name,
            }
            yield _("Kept, with their %(field)s unlinked: %(models)s (%(count)d)") % names


@admin.action(description=_("Restore selected %(verbose_name_plural)s"), permissions=["restore"])
def restore_selected(
    model_admin: DeletionPermissions, request: HttpRequest, queryset: models.QuerySet[Any]
) -> None:
    restore_rows(model_admin, request, list(queryset.filter(deleted=True)), database_of(queryset))


def restore_rows(
    model_admin: DeletionPermissions, request: HttpRequest, rows: list[Any], using: str
) -> None:
    """All or none, with a message that says which."""
    if not all(model_admin.has_restore_permission(request, row) for row in rows):
        raise PermissionDenied
    inquiry = permissions.Inquiry(model_admin, request, using)
    try:
        with writing(using):
            for row in rows:
                restoration = reach.of_restoration(row, using)
                lacking = inquiry.lacking(permissions.may_restore, restoration.restored, [row])
                lacking |= inquiry.lacking(permissions.may_change, restoration.relinked)
                permissions.require(lacking)
                row.restore()
                model_admin.log_change(request, row, "Restored.")
    except IntegrityError:
        problem = _(
            "Nothing was restored: a live record now has a unique value of “%(row)s” "
            "or of one deleted with it."
        )
        model_admin.message_user(request, problem % {"row": row}, messages.ERROR)
        return
    done = ngettext("Restored %(count)d record.", "Restored %(count)d records.", len(rows))
    level = messages.SUCCESS if rows else messages.WARNING
    model_admin.message_user(request, done % {"count": len(rows)}, level)


@admin.action(
    description=_("Delete selected %(verbose_name_plural)s permanently"),
    permissions=["hard_delete"],
)
def hard_delete_selected(
    model_admin: DeletionPermissions, request: HttpRequest, queryset: models.QuerySet[Any]
) -> TemplateResponse | None:
    if not all(model_admin.has_hard_delete_permission(request, row) for row in queryset):
        raise PermissionDenied
    listed, counts, lacking, protected = get_deleted_objects(
        queryset, request, model_admin.admin_site
    )
    lacking = {str(name) for name in lacking} | lacking_to_remove(model_admin, request, queryset)
    if request.POST.get("post") and not protected:
        permissions.require(lacking)
        count = len(queryset)
        with writing(database_of(queryset)):
            model_admin.log_deletions(request, queryset)
            queryset.hard_delete()  # type: ignore[attr-defined]
        done = ngettext(
            "Permanently deleted %(count)d record.", "Permanently deleted %(count)d records.", count
        )
        model_admin.message_user(request, done % {"count": count}, messages.SUCCESS)
        return None
    context = {
        **model_admin.admin_site.each_context(request),
        "title": _("Delete permanently"),
        "subtitle": None,
        "objects_name": model_admin.opts.verbose_name_plural,
        "deletable_objects": [listed],
        "model_count": counts.items(),
        "queryset": queryset,
        "perms_lacking": lacking,
        "protected": protected,
        "opts": model_admin.opts,
        "action_checkbox_name": helpers.ACTION_CHECKBOX_NAME,
        "media": model_admin.media,
    }
    request.current_app = model_admin.admin_site.name
    return TemplateResponse(
        request, "django_fieldspace/admin/hard_delete_confirmation.html", context
    )


def _named(row: models.Model) -> str:
    return f"{capfirst(row._meta.verbose_name)}: {row}"
