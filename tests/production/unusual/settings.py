import dj_database_url

from tests.support.repeats import FAST_PATHS_SETTING

SECRET_KEY = "only-for-tests"
ALLOWED_HOSTS = ["testserver"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django_fieldspace", "tests.production.unusual"]
MIGRATION_MODULES = {"auth": None, "contenttypes": None}
AUTH_USER_MODEL = "unusual.Member"
ROOT_URLCONF = "tests.production.unusual.urls"
DATABASES = {"default": dj_database_url.config() | {"ATOMIC_REQUESTS": True}}
if "postgresql" in DATABASES["default"]["ENGINE"]:
    DATABASES["default"]["OPTIONS"] = {"server_side_binding": True, "prepare_threshold": 1}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ, TIME_ZONE = False, "Europe/Helsinki"
REST_FRAMEWORK = {
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.StaticHTMLRenderer"],
    "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.LimitOffsetPagination",
    "DEFAULT_VERSIONING_CLASS": "rest_framework.versioning.QueryParameterVersioning",
    "UNAUTHENTICATED_USER": None,
    "PAGE_SIZE": 1,
}
FIELDSPACE = {**FAST_PATHS_SETTING}
