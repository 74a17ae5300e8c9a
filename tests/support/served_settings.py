"""The example's settings with a quick password hash, for the many servers that the tests start."""

from example_project.settings import *  # noqa: F403
from example_project.settings import DATABASES, FIELDSPACE, redis_url
from tests.support.repeats import FAST_PATHS_SETTING

PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
FIELDSPACE = FAST_PATHS_SETTING | FIELDSPACE

if redis_url:
    # Tests that run at once have a database each, but one Redis.
    CACHES["default"]["KEY_PREFIX"] = DATABASES["default"]["NAME"]  # noqa: F405
