"""What the admin shows and does when rows are deleted, restored or removed for good."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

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

from django_fieldspace.models import relations
from django_fieldspace.models.deletion import Deletion
from django_fieldspace.models.managers import database_of
from django_fieldspace.tracking.transactions import writing

if TYPE_CHECKING:
    from django_fieldspace.admin.model_admin import SyncAdminMixin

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
        return iter(list(super().choices(changelist))[1:])

    def queryset(self, request: HttpRequest, queryset: models.QuerySet[Any]) -> models.QuerySet[Any]:
        shown = {"all": [True, False], "deleted": [True]}.get(self.value(), [False])
        return queryset.filter(deleted__in=shown)


def describe_soft_deletion(model_admin: SyncAdminMixin, request: HttpRequest, objs: Iterable[Any]) -> Confirmation:
    """Django's own summary would list rows that a soft deletion leaves alone."""
    model, site = model_admin.model, model_admin.admin_site
    using = database_of(objs) if isinstance(objs, models.QuerySet) else router.db_for_write(model)
    keys = objs.values("pk") if isinstance(objs, models.QuerySet) else [obj.pk for obj in objs]
    deletion = Deletion(model._base_manager.filter(pk__in=keys), using)
    listed: list[Any] = []
    lacking: set[str] = set()
    for reached, found in deletion.rows.items():
        other = model_admin if reached is model._meta.concrete_model else None
        other = other or (site.get_model_admin(reached) if site.is_registered(reached) else None)  # type: ignore[assignment]
        for row in (row for rows in relations.by_keys(reached, found, using) for row in rows):
            listed.append(_named(row))
            if other and not other.has_delete_permission(request, row):
                lacking.add(str(reached._meta.verbose_name))
    for field, _value, held in deletion.cleared():
        if held:
            names = {
                "count": len(held),
                "models": field.model._meta.verbose_name_plural,
                "field": field.verbose_name,
            }
            listed.append(_("Kept, with their %(field)s unlinked: %(models)s (%(count)d)") % names)
    counts = {str(reached._meta.verbose_name_plural): len(found) for reached, found in deletion.rows.items() if found}
    return listed, counts, lacking, sorted(map(_named, deletion.protected | deletion.restricted))


@admin.action(description=_("Restore selected %(verbose_name_plural)s"), permissions=["restore"])
def restore_selected(model_admin: SyncAdminMixin, request: HttpRequest, queryset: models.QuerySet[Any]) -> None:
    rows = list(queryset.filter(deleted=True))
    if not all(model_admin.has_restore_permission(request, row) for row in rows):
        raise PermissionDenied
    try:
        with writing(database_of(queryset)):
            for row in rows:
                row.restore()
                model_admin.log_change(request, row, "Restored.")
    except IntegrityError:
        problem = _(
            "Nothing was restored: a live record now has a unique value of “%(row)s” or of one deleted with it."
        )
        model_admin.message_user(request, problem % {"row": row}, messages.ERROR)
        return
    done = ngettext("Restored %(count)d record.", "Restored %(count)d records.", len(rows))
    model_admin.message_user(request, done % {"count": len(rows)}, messages.SUCCESS if rows else messages.WARNING)


@admin.action(description=_("Delete selected %(verbose_name_plural)s permanently"), permissions=["hard_delete"])
def hard_delete_selected(
    model_admin: SyncAdminMixin, request: HttpRequest, queryset: models.QuerySet[Any]
) -> TemplateResponse | None:
    if not all(model_admin.has_hard_delete_permission(request, row) for row in queryset):
        raise PermissionDenied
    listed, counts, lacking, protected = get_deleted_objects(queryset, request, model_admin.admin_site)
    if request.POST.get("post") and not protected:
        if lacking:
            raise PermissionDenied
        count = len(queryset)
        with writing(database_of(queryset)):
            model_admin.log_deletions(request, queryset)
            queryset.hard_delete()  # type: ignore[attr-defined]
        done = ngettext("Permanently deleted %(count)d record.", "Permanently deleted %(count)d records.", count)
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
    return TemplateResponse(request, "django_fieldspace/admin/hard_delete_confirmation.html", context)


def _named(row: models.Model) -> str:
    return f"{capfirst(row._meta.verbose_name)}: {row}"
