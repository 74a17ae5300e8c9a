from tests.support.served_settings import *  # noqa: F403

ROOT_URLCONF = "tests.client.site.urls"
MIDDLEWARE = ["tests.client.site.urls.load_balancer", *MIDDLEWARE]  # noqa: F405
