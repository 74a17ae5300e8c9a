"""``manage.py demo``: set the example up and serve it."""

import socket
from typing import Any

from daphne.cli import CommandLineInterface
from django.conf import settings
from django.contrib.auth.models import User
from django.core.management import call_command
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import OperationalError, connections
from rest_framework.authtoken.models import Token

from example_project.board import samples as board_samples
from example_project.farm import samples as farm_samples
from example_project.library import samples

HOST = "127.0.0.1"
WELCOME = """
Serving on {url}

  Accounts      demo, demo2, guest and admin, each with the password "{password}"
  Bearer token  {token}  (for demo)
  Player        {url}/
  Board         {url}/board
  API docs      {url}/api/docs
  Admin         {url}/admin/

  curl -i '{url}/api/videos?category=music&sort=-duration'
  curl -i -u demo:{password} '{url}/api/articles?_since=0&_limit=5'
  curl -i -H 'Authorization: Bearer {token}' '{url}/api/articles'
  curl -i -u demo:{password} '{url}/api/tasks?status=todo&sort=order'
  curl -N -u demo:{password} '{url}/api/state/stream'
"""


class Command(BaseCommand):
    help = "Migrate, load sample data if there is none, and serve the example on 127.0.0.1."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--port", type=int, default=8000)

    def handle(self, *, port: int, verbosity: int, **options: Any) -> None:
        try:
            socket.create_server((HOST, port)).close()
        except (OSError, OverflowError) as error:
            raise CommandError(
                f"Cannot serve on port {port}: {error}. Choose another with --port."
            ) from error
        try:
            call_command("migrate", interactive=False, verbosity=0)
        except OperationalError as error:
            raise CommandError(f"Cannot use the database: {error}. Check DATABASE_URL.") from error
        samples.load()
        board_samples.load()
        farm_samples.load()
        token, _ = Token.objects.get_or_create(user=User.objects.get(username="demo"))
        connections.close_all()
        url = f"http://{HOST}:{port}"
        self.stdout.write(WELCOME.format(url=url, password=samples.PASSWORD, token=token.key))
        self.stdout.flush()
        module, name = settings.ASGI_APPLICATION.rsplit(".", 1)
        flags = ["-b", HOST, "-p", str(port), "-v", str(min(verbosity, 1))]
        CommandLineInterface().run([*flags, f"{module}:{name}"])
