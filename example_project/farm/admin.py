"""Edits made here reach the ICAR feeds like any other."""

from typing import TYPE_CHECKING, Any

from django.contrib import admin

from django_fieldspace.admin import SyncAdminMixin
from example_project.farm.models import Animal, Weighing

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin


@admin.register(Animal)
class AnimalAdmin(SyncAdminMixin, ModelAdmin):
    list_display = ["ear_tag", "name", "gender", "herd"]
    list_filter = ["herd"]


@admin.register(Weighing)
class WeighingAdmin(SyncAdminMixin, ModelAdmin):
    list_display = ["ear_tag", "weighed_at", "kilograms", "herd"]
    list_filter = ["herd"]
