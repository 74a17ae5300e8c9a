import os

import dj_database_url

from tests.settings import MIDDLEWARE, PASSWORD_HASHERS, SECRET_KEY, STATIC_URL, TEMPLATES, database  # noqa: F401
from tests.support.repeats import FAST_PATHS_SETTING

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "auditlog",
    "import_export",
    "reversion",
    "simple_history",
    "django_fieldspace",
    "tests.companions.shop",
]
MIDDLEWARE = [name for name in MIDDLEWARE if "session" in name or "auth" in name]
AUTH_USER_MODEL = "shop.Member"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "tests.companions.shop.urls"
TIME_ZONE = "UTC"
FIELDSPACE = {**FAST_PATHS_SETTING}

DATABASES = {"default": database("shop")}
MIGRATION_MODULES = {app.rpartition(".")[2]: None for app in INSTALLED_APPS}
if os.environ.get("SHOP_MIGRATIONS"):
    DATABASES = {"default": dj_database_url.config()}
    MIGRATION_MODULES = {"shop": os.environ["SHOP_MIGRATIONS"]}
else:
    INSTALLED_APPS += ["modeltranslation", "ordered_model", "tests.companions.depot"]
    LANGUAGES = [("en", "English"), ("de", "German")]
    LANGUAGE_CODE = "en"
    MIDDLEWARE.append("django.middleware.locale.LocaleMiddleware")
    MIGRATION_MODULES["depot"] = None
