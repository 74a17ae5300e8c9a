"""The app has no tables: it adds URLs alone."""

from django.apps import AppConfig


class KintoConfig(AppConfig):
    name = "django_fieldspace.contrib.kinto"
    label = "fieldspace_kinto"
    verbose_name = "Kinto"
