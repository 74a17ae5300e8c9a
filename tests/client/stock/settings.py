from tests.support.served_settings import *  # noqa: F403

INSTALLED_APPS = [*INSTALLED_APPS, "tests.client.stock"]  # noqa: F405
ROOT_URLCONF = "tests.client.stock.urls"
