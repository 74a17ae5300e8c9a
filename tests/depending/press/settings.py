from tests.settings import MIDDLEWARE, PASSWORD_HASHERS, SECRET_KEY, STATIC_URL, TEMPLATES, database  # noqa: F401
from tests.support.repeats import FAST_PATHS_SETTING

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "taggit",
    "django_fieldspace",
    "tests.depending.press",
]
MIDDLEWARE = [name for name in MIDDLEWARE if "session" in name or "auth" in name]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "tests.depending.press.api"
TIME_ZONE = "UTC"

DATABASES = {"default": database("press")}
MIGRATION_MODULES = {app.rpartition(".")[2]: None for app in INSTALLED_APPS}
FIELDSPACE = {**FAST_PATHS_SETTING}
