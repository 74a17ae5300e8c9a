from example_project.settings import *  # noqa: F403
from example_project.settings import DATABASES, INSTALLED_APPS
from tests.support.repeats import FAST_PATHS_SETTING

INSTALLED_APPS = [*(name for name in INSTALLED_APPS if not name.startswith(("example", "rest"))), __package__]
AUTH_USER_MODEL = "unusual.Listener"
ROOT_URLCONF = f"{__package__}.urls"
ALLOWED_HOSTS = ["testserver"]
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
USE_TZ, TIME_ZONE = False, "America/Chicago"
DATABASES["default"]["ATOMIC_REQUESTS"] = True
FIELDSPACE = {**FAST_PATHS_SETTING, "GPODDER": {"MAX_INLINE_EVENTS": 1}}
