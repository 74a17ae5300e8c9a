"""The example's ASGI application.

It serves its own static files, which a real site leaves to a proxy.
"""

import os

from django.contrib.staticfiles.handlers import ASGIStaticFilesHandler
from django.core.asgi import get_asgi_application

from django_fieldspace.asgi import LiveMiddleware

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "example_project.settings")

application = LiveMiddleware(ASGIStaticFilesHandler(get_asgi_application()))
