"""The example on psycopg2, which Django uses only where psycopg 3 cannot be imported."""

import sys

sys.modules["psycopg"] = None

from tests.support.served_settings import *  # noqa: E402, F403

del DATABASES["default"]["OPTIONS"]["pool"]  # noqa: F405
