import os

import dj_database_url

SECRET_KEY = "only-for-the-benchmark"
ALLOWED_HOSTS = ["127.0.0.1"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django_fieldspace", "tests.benchmarks.site"]
MIGRATION_MODULES = dict.fromkeys(["auth", "contenttypes", "django_fieldspace"])
ROOT_URLCONF = "tests.benchmarks.site.urls"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"

DATABASES = {"default": dj_database_url.config(conn_max_age=None)}
if os.environ.get("POOL"):
    DATABASES["default"] |= {"CONN_MAX_AGE": 0, "OPTIONS": {"pool": {"min_size": 8, "max_size": 8}}}
if redis_url := os.environ.get("REDIS_URL"):
    layer = {"hosts": [{"address": redis_url, "socket_timeout": None}]}
    CHANNEL_LAYERS = {"default": {"BACKEND": "channels_redis.core.RedisChannelLayer", "CONFIG": layer}}

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["tests.benchmarks.site.authentication.KeyedBasic"],
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAuthenticated"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
}
FIELDSPACE = {"MAX_STREAMS_PER_USER": 10_000}
