"""Admins, staff and pages for the tests of the admin."""

from django.contrib import admin
from django.contrib.auth.models import Permission

from django_fieldspace.admin import SyncAdminMixin


class Synced(SyncAdminMixin, admin.ModelAdmin):
    pass


def synced(**options):
    return type("Custom", (Synced,), options)


def refusing(permission, row, base=Synced, **options):
    """An admin that refuses one permission for one row, and allows it for the model."""

    def ask(self, request, obj=None):
        return obj is None or obj.pk != row.pk

    return type("Refusing", (base,), {f"has_{permission}_permission": ask, **options})


def staff(caller, *codenames):
    caller.user.is_staff = True
    caller.user.save()
    caller.user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
    return caller


def page_of(model):
    return f"/admin/{model._meta.app_label}/{model._meta.model_name}/"


def form_of(row):
    return f"{page_of(type(row))}{admin.utils.quote(row.pk)}/change/"


def restore(client, row):
    return client.post(form_of(row), {"_fieldspace_restore": "Restore"}, follow=True)
