from tests.support.served_settings import *  # noqa: F403
from tests.support.served_settings import INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "tests.testapp"]
ROOT_URLCONF = "tests.production.load_site.urls"
