import os

import dj_database_url

from tests.settings import MIDDLEWARE, SECRET_KEY, TEMPLATES  # noqa: F401
from tests.support.repeats import FAST_PATHS_SETTING


class Router:
    """As Django's manual teaches."""

    def db_for_read(self, model, **hints):
        return "replica"

    def db_for_write(self, model, **hints):
        return "default"

    def allow_relation(self, first, second, **hints):
        return True

    def allow_migrate(self, db, app_label, **hints):
        return db == "default"


ALLOWED_HOSTS = ["testserver"]
INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django_fieldspace",
    "tests.testapp",
]
MIGRATION_MODULES = {app.rpartition(".")[2]: None for app in INSTALLED_APPS}
DATABASES = {"default": dj_database_url.config(), "replica": dj_database_url.parse(os.environ["REPLICA_URL"])}
DATABASE_ROUTERS = [Router()]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "tests.production.replicated.urls"
TIME_ZONE = "UTC"
FIELDSPACE = {**FAST_PATHS_SETTING}
