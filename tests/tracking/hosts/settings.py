"""APPS names the project's apps. TENANT_APPS makes it a django-tenants project, whose shared apps those are."""

import os

import dj_database_url

from tests.support.repeats import FAST_PATHS_SETTING


def named(variable):
    own = {"audited", "customers", "notices", "shop"}
    return [f"tests.tracking.hosts.{name}" if name in own else name for name in os.environ.get(variable, "").split()]


SECRET_KEY = "only-for-tests"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": dj_database_url.config()}
FIELDSPACE = {**FAST_PATHS_SETTING}
DJANGO_APPS = ["django.contrib.contenttypes", "django.contrib.auth"]
INSTALLED_APPS = DJANGO_APPS + named("APPS")
# Each test makes them, in a folder of its own.
MIGRATION_MODULES = {name: f"made.{name}" for name in ("audited", "customers", "notices", "shop")}

if named("TENANT_APPS"):
    SHARED_APPS = ["django_tenants", *INSTALLED_APPS]
    TENANT_APPS = DJANGO_APPS + named("TENANT_APPS")
    INSTALLED_APPS = list(dict.fromkeys(SHARED_APPS + TENANT_APPS))
    DATABASES["default"]["ENGINE"] = "django_tenants.postgresql_backend"
    DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]
    TENANT_MODEL = "customers.Customer"
    TENANT_DOMAIN_MODEL = "customers.Domain"
