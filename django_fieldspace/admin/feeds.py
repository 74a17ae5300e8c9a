"""The admin's overview of every synced model, from which a feed is purged or reset."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django import forms
from django.apps import apps
from django.contrib import admin, messages
from django.core import checks
from django.core.exceptions import PermissionDenied
from django.db import DatabaseError, models, router
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.text import capfirst
from django.utils.translation import gettext, gettext_lazy, ngettext

from django_fieldspace import feed
from django_fieldspace.admin.model_admin import ReadOnlyAdmin, as_time
from django_fieldspace.api.views import without_atomic_requests
from django_fieldspace.checks.database import check_routing
from django_fieldspace.declarations import is_synced, label_of
from django_fieldspace.models.deletion import forget_cleared_links
from django_fieldspace.models.tables import Clock

Model = type[models.Model]


@dataclass(frozen=True)
class FeedRow:
    name: str
    app: str
    #: Of the model's own list, if the user may see that.
    url: str | None
    status: feed.Status

    @property
    def times(self) -> list[str]:
        stamps = (self.status.head, self.status.horizon, self.status.reset)
        return [as_time(stamp) if stamp else "" for stamp in stamps]


@dataclass(frozen=True)
class ShownCheck:
    id: str
    model: str
    message: str
    hint: str | None


class PurgeForm(forms.Form):
    days = forms.IntegerField(
        label=gettext_lazy("Older than, in days"),
        help_text=gettext_lazy("Choose more than your clients stay offline. 0 removes them all."),
        min_value=0,
        max_value=36_500,
        initial=90,
    )


@admin.register(Clock)
class FeedOverview(ReadOnlyAdmin):
    def get_urls(self) -> list[URLPattern]:
        views = {
            "changelist": ("", self.changelist_view),
            "purge": ("<str:label>/purge/", self.purge_view),
            "resync": ("<str:label>/resync/", self.resync_view),
        }
        # A purge works in short transactions, which ATOMIC_REQUESTS would make into one.
        return [
            path(
                route,
                without_atomic_requests(self.admin_site.admin_view(view)),
                name=f"django_fieldspace_clock_{name}",
            )
            for name, (route, view) in views.items()
        ]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> TemplateResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        rows = [self._row(request, model) for model in _synced_models().values()]
        rows.sort(key=lambda row: (row.app, row.name))
        context = {
            "title": capfirst(self.opts.verbose_name_plural),
            "rows": [(row.status, row) for row in rows],
            "findings": _run_checks({row.status.database for row in rows}),
            "may_purge": self._may(request, "purge"),
            "may_resync": self._may(request, "resync"),
        }
        return self._page(request, "feeds", context | (extra_context or {}))

    def purge_view(self, request: HttpRequest, label: str) -> HttpResponse:
        """Ask for an age, then say how many tombstones are that old, and then remove them."""
        model = self._get_model(request, label, "purge")
        row = self._row(request, model)
        if row.status.triggers != "ok":
            return self._needs_migrating(request, row)
        is_confirmed = request.method == "POST"
        form = PurgeForm(request.POST if is_confirmed else request.GET or None)
        title = gettext("Purge tombstones: %(models)s") % {"models": row.name}
        context: dict[str, Any] = {"title": title, "row": row, "form": form}
        if form.is_valid():
            age = timedelta(days=form.cleaned_data["days"])
            if is_confirmed:
                return self._purge(request, model, age)
            context |= {"days": age.days, "count": feed.purge(model, age, dry_run=True)}
        return self._page(request, "purge", context)

    def resync_view(self, request: HttpRequest, label: str) -> HttpResponse:
        model = self._get_model(request, label, "resync")
        row = self._row(request, model)
        if row.status.triggers != "ok":
            return self._needs_migrating(request, row)
        if request.method != "POST":
            title = gettext("Resync: %(models)s") % {"models": row.name}
            return self._page(request, "resync", {"title": title, "row": row})
        try:
            feed.resync(model)
        except DatabaseError as error:
            return self._refused(request, error)
        self.log_change(request, Clock(model=label), "Made every client start again.")
        done = gettext("%(models)s: every client will start again.")
        return self._redirect_back(request, done % {"models": row.name}, messages.SUCCESS)

    def _purge(self, request: HttpRequest, model: Model, age: timedelta) -> HttpResponse:
        try:
            count = feed.purge(model, age)
            forget_cleared_links(router.db_for_write(model))
        except DatabaseError as error:
            return self._refused(request, error)
        note = f"Purged tombstones older than {age.days} days: {count}."
        self.log_change(request, Clock(model=label_of(model)), note)
        done = ngettext(
            "%(models)s: purged %(count)d tombstone.",
            "%(models)s: purged %(count)d tombstones.",
            count,
        )
        names = {"models": capfirst(model._meta.verbose_name_plural), "count": count}
        return self._redirect_back(request, done % names, messages.SUCCESS)

    def _may(self, request: Any, action: str) -> bool:
        return bool(request.user.has_perm(f"django_fieldspace.{action}_clock"))

    def _get_model(self, request: HttpRequest, label: str, action: str) -> Model:
        if not (self.has_view_permission(request) and self._may(request, action)):
            raise PermissionDenied
        model = _synced_models().get(label)
        if model is None:
            raise Http404(gettext("There is no such synced model."))
        return model

    def _row(self, request: HttpRequest, model: Model) -> FeedRow:
        site = self.admin_site
        opts = model._meta
        url = None
        if site.is_registered(model) and site.get_model_admin(model).has_view_permission(request):
            url = reverse(f"{site.name}:{opts.app_label}_{opts.model_name}_changelist")
        name = str(capfirst(opts.verbose_name_plural))
        return FeedRow(name, str(opts.app_config.verbose_name), url, feed.status(model))

    def _page(self, request: HttpRequest, name: str, context: dict[str, Any]) -> TemplateResponse:
        request.current_app = self.admin_site.name
        context = {**self.admin_site.each_context(request), "opts": self.opts, **context}
        return TemplateResponse(request, f"django_fieldspace/admin/{name}.html", context)

    def _needs_migrating(self, request: HttpRequest, row: FeedRow) -> HttpResponse:
        problem = gettext("%(models)s: run “manage.py migrate” first, to install the triggers.")
        return self._redirect_back(request, problem % {"models": row.name}, messages.ERROR)

    def _refused(self, request: HttpRequest, error: DatabaseError) -> HttpResponse:
        problem = gettext("The database refused: %(error)s. It is safe to try again.")
        return self._redirect_back(request, problem % {"error": error}, messages.ERROR)

    def _redirect_back(self, request: HttpRequest, message: str, level: int) -> HttpResponse:
        self.message_user(request, message, level)
        overview = f"{self.admin_site.name}:django_fieldspace_clock_changelist"
        return HttpResponseRedirect(reverse(overview))


def _synced_models() -> dict[str, Model]:
    synced = filter(is_synced, apps.get_models())
    return {label_of(model): model for model in synced if not model._meta.proxy}


def _run_checks(databases: set[str]) -> list[ShownCheck]:
    """Return our messages from ``manage.py check --database`` for these databases."""
    found = checks.run_checks(tags=[checks.Tags.database], databases=sorted(databases))
    findings = []
    for item in [*check_routing(), *found]:
        if item.id and item.id.startswith("fieldspace.") and not item.is_silenced():
            opts = getattr(item.obj, "_meta", None)
            model = str(capfirst(opts.verbose_name_plural)) if opts else ""
            findings.append(ShownCheck(item.id, model, item.msg, item.hint))
    return findings
