"""Test settings: SQLite files, or the PostgreSQL server that DATABASE_URL names.

No app has migrations here, so the whole suite also shows that triggers exist under --no-migrations.
"""

import os
import tempfile
from pathlib import Path

import dj_database_url

from example_project.settings import MIDDLEWARE, SECRET_KEY, STATIC_URL, TEMPLATES  # noqa: F401
from tests.support.repeats import FAST_PATHS_SETTING


def database(name):
    name = f"fieldspace_test_{os.getpid()}_{name}"
    if os.environ.get("DATABASE_URL", "").startswith("postgres"):
        return dj_database_url.config() | {"ENGINE": "tests.support.postgresql", "TEST": {"NAME": name}}
    # Django's default locking, on a file so that threads share it.
    path = str(Path(tempfile.gettempdir()) / f"{name}.sqlite3")
    options = {"init_command": "PRAGMA synchronous = OFF"}
    return {"ENGINE": "django.db.backends.sqlite3", "NAME": path, "TEST": {"NAME": path}, "OPTIONS": options}


DATABASES = {"default": database("default"), "other": database("other")}
DATABASE_ROUTERS = ["tests.testapp.routing.Router"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "rest_framework.authtoken",
    "django_fieldspace",
    "django_fieldspace.contrib.gpodder",
    "django_fieldspace.contrib.icar",
    "tests.testapp",
    "tests.guards",
    "tests.files",
    "tests.migrating",
    "tests.comparing",
    "tests.paths",
    "tests.keys",
    "tests.rules",
]
MIGRATION_MODULES = {app.rpartition(".")[2]: None for app in INSTALLED_APPS}

ROOT_URLCONF = "tests.testapp.urls"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
TIME_ZONE = "UTC"

# conftest.py keeps this in when a test sets FIELDSPACE.
FIELDSPACE = {**FAST_PATHS_SETTING}
