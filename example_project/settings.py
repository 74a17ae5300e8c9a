"""Settings for the example. Its key and passwords are public: serve it on loopback only."""

import json
import os
from pathlib import Path

import dj_database_url
from corsheaders.defaults import default_headers

from django_fieldspace.conf import ALLOW_HEADERS, EXPOSE_HEADERS
from example_project import api_docs
from example_project.farm.settings import ICAR

BASE_DIR = Path(__file__).resolve().parent.parent

SECRET_KEY = "the-example-key-is-not-a-secret"
DEBUG = os.environ.get("DEBUG") == "1"
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "corsheaders",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "rest_framework.authtoken",
    "django_fieldspace",
    "django_fieldspace.contrib.gpodder",
    "django_fieldspace.contrib.icar",
    "django_fieldspace.contrib.kinto",
    "example_project.board",
    "example_project.farm",
    "example_project.library",
]

MIDDLEWARE = [
    "corsheaders.middleware.CorsMiddleware",
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "example_project.board.middleware.UserCookieMiddleware",
]
if os.environ.get("GZIP") == "1":
    MIDDLEWARE.insert(0, "django.middleware.gzip.GZipMiddleware")

database = dj_database_url.parse(
    os.environ.get("DATABASE_URL") or f"sqlite:///{BASE_DIR / 'demo.sqlite3'}"
)
options = database.setdefault("OPTIONS", {})
if "sqlite" in database["ENGINE"]:
    # Readers and the writer do not wait for each other, and writers queue instead of failing.
    options.update(init_command="PRAGMA journal_mode = WAL", transaction_mode="IMMEDIATE")
elif "postgresql" in database["ENGINE"]:
    # Under ASGI each request has a thread of its own, and without a pool a new connection too.
    options["pool"] = {
        "min_size": 2,
        "max_size": int(os.environ.get("DATABASE_POOL", "10")),
        "timeout": 5,
    }
    database["CONN_HEALTH_CHECKS"] = True
DATABASES = {"default": database}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

redis_url = os.environ.get("REDIS_URL")
if redis_url:
    CACHES = {
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": redis_url}
    }
    CHANNEL_LAYERS = {
        "default": {
            "BACKEND": "channels_redis.core.RedisChannelLayer",
            "CONFIG": {"hosts": [redis_url]},
        }
    }

FIELDSPACE = {
    "PROVIDER_ID": "com.example.media",
    "PROVIDER_NAME": "Example media",
    "MANIFEST_AUTHENTICATION": {"required": True},  # Only the videos are public.
    "REFRESH_INTERVAL_SECONDS": 2,
    "STATE_SECTIONS": {
        "playback": {
            "refresh_interval_seconds": 1,
            "schema": {"type": "object", "properties": {"status": {"type": "string"}}},
        },
        "queue": {"schema": {"type": "object", "properties": {"items": {"type": "array"}}}},
    },
    "STREAM_RECHECK_SECONDS": 10,
    "MAX_STREAMS_PER_USER": 10_000,  # Everyone who tries the example shares its few accounts.
    "ICAR": ICAR,
    **json.loads(os.environ.get("FIELDSPACE", "{}")),
}

REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
SPECTACULAR_SETTINGS = {
    "TITLE": "django-fieldspace example",
    "VERSION": "1.0.0",
    "DESCRIPTION": api_docs.INTRODUCTION,
    "TAGS": api_docs.TAGS,
    "SWAGGER_UI_SETTINGS": {"deepLinking": True, "docExpansion": "none"},
    "SERVE_INCLUDE_SCHEMA": False,
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
}

LOGIN_REDIRECT_URL = "/"
LOGOUT_REDIRECT_URL = "/"

CORS_ALLOW_ALL_ORIGINS = True
CORS_ALLOW_HEADERS = [*default_headers, *ALLOW_HEADERS]
CORS_EXPOSE_HEADERS = EXPOSE_HEADERS

ROOT_URLCONF = "example_project.urls"
ASGI_APPLICATION = "example_project.asgi.application"
STATIC_URL = "static/"
# Only the board's download view serves these. A proxy that did would show them to everyone.
MEDIA_ROOT = os.environ.get("MEDIA_ROOT") or BASE_DIR / "demo-attachments"
MEDIA_URL = "attachments/"
TIME_ZONE = "UTC"

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
                "django.template.context_processors.request",
            ]
        },
    }
]

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["console"], "level": "WARNING"},
    "loggers": {"django.request": {"level": "ERROR"}},
}
