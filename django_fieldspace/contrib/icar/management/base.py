"""What the ICAR commands share: their options, credentials, progress and endless mode."""

from __future__ import annotations

import base64
import contextlib
import os
import re
import time
from argparse import ArgumentTypeError
from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from django import db
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.utils.text import capfirst
from tqdm import tqdm

from django_fieldspace.contrib.icar import client
from django_fieldspace.contrib.icar.datasets import Dataset, get_dataset
from django_fieldspace.contrib.icar.models import Link, database
from django_fieldspace.contrib.icar.remote import ExchangeError, Remote
from django_fieldspace.contrib.icar.resources import Location
from django_fieldspace.management.commands.fieldspace import database_failure
from django_fieldspace.models import documents

OUTCOME_WORDS = {
    "outdated": "older than the copy held",
    "elsewhere": "skipped as part of another dataset",
}
#: Without a terminal there is no bar, and a line this often instead.
LOG_SECONDS = 10
LOOPBACK = ("127.0.0.1", "::1", "localhost")


def seconds(text: str) -> float:
    value = float(text)
    if not 0 < value <= 10**6:
        raise ArgumentTypeError(f"{text!r} is not a number of seconds above 0 and up to a million.")
    return value


def whole(text: str) -> int:
    value = int(text)
    if not 0 <= value <= 100_000:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to 100000.")
    return value


def location(text: str) -> Location:
    try:
        return Location.parse(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from error


def summary(counts: Counter[str]) -> str:
    parts = [f"{count} {OUTCOME_WORDS.get(name, name)}" for name, count in counts.items() if count]
    return ", ".join(parts) or "nothing new"


class IcarCommand(BaseCommand):
    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            return super().execute(*args, **options)
        except db.Error as error:
            raise database_failure(error) from error

    def get_dataset(self, name: str) -> Dataset:
        try:
            return get_dataset(name)
        except LookupError as error:
            raise CommandError(error) from error

    def bar(self, verbosity: int) -> tqdm[Any]:
        disable = None if verbosity else True  # None leaves it on for a terminal alone.
        return tqdm(unit=" resources", delay=0.5, leave=False, disable=disable)


class ExchangeCommand(IcarCommand):
    direction: str

    def add_arguments(self, parser: CommandParser) -> None:
        credentials = parser.add_mutually_exclusive_group()
        credentials.add_argument(
            "--token", help="A bearer token. Default: the ICAR_TOKEN environment variable."
        )
        credentials.add_argument(
            "--token-file", help="A file with a bearer token, read anew for each request."
        )
        credentials.add_argument(
            "--user",
            metavar="NAME[:PASSWORD]",
            help="For Basic authentication. Default password: ICAR_PASSWORD.",
        )
        parser.add_argument(
            "--follow", action="store_true", help="Keep running, and outlast outages."
        )
        parser.add_argument(
            "--interval", type=seconds, default=30, help="Seconds between rounds. Default: 30."
        )
        parser.add_argument(
            "--timeout", type=seconds, default=60, help="Seconds to wait for a reply. Default: 60."
        )
        parser.add_argument(
            "--retries",
            type=whole,
            default=5,
            help="Further tries of a failed request. Default: 5.",
        )
        parser.add_argument(
            "--full-sync", action="store_true", help="Forget the place reached, and start again."
        )

    def exchange(
        self, link: Link, dataset: Dataset, remote: Remote, reporter: client.Reporter
    ) -> Counter[str]:
        raise NotImplementedError

    def handle(self, *args: Any, **options: Any) -> None:
        self.options = options
        dataset = self.get_dataset(options["dataset"])
        try:
            remote = Remote(
                options["url"],
                self._authorization,
                timeout=options["timeout"],
                retries=options["retries"],
                warn=self.stderr.write,
            )
            self._warn_if_unencrypted(remote)
            if options["full_sync"]:
                client.start_again(client.open_link(self.direction, dataset.name, remote.url))
            if options["follow"]:
                self._follow(dataset, remote)
            else:
                self._run_once(dataset, remote)
        except ExchangeError as error:
            raise CommandError(error) from error
        except KeyboardInterrupt:
            raise CommandError(
                "Interrupted. The next run goes on from the last whole page.", returncode=130
            ) from None

    def _warn_if_unencrypted(self, remote: Remote) -> None:
        parts = urlsplit(remote.url)
        if self._authorization() and parts.scheme == "http" and parts.hostname not in LOOPBACK:
            self.stderr.write(
                "The credentials will travel unencrypted. "
                "Use an https:// URL if the server has one."
            )

    def _follow(self, dataset: Dataset, remote: Remote) -> None:
        while True:
            wait = self.options["interval"]
            try:
                self._run_once(dataset, remote)
            except ExchangeError as error:
                if not error.transient:
                    raise
                wait = max(wait, error.wait or 0)
                self.stderr.write(f"{error} Next round in {wait:g} s.")
            except (db.OperationalError, db.InterfaceError) as error:
                self.stderr.write(
                    f"The database is busy or away: {error}. Next round in {wait:g} s."
                )
            db.close_old_connections()
            time.sleep(wait)

    def _run_once(self, dataset: Dataset, remote: Remote) -> None:
        link = client.open_link(self.direction, dataset.name, remote.url)
        verbosity = self.options["verbosity"]
        done = 0
        logged = time.monotonic()

        def advance(count: int) -> None:
            nonlocal done, logged
            done += count
            bar.update(count)
            line_is_due = bar.disable and time.monotonic() - logged > LOG_SECONDS
            if count and (verbosity > 1 or line_is_due):
                logged = time.monotonic()
                self._say(f"{done} resources so far.")

        with self.bar(verbosity) as bar:
            try:
                counts = self.exchange(link, dataset, remote, client.Reporter(advance, self._say))
            except ExchangeError as error:
                with contextlib.suppress(db.Error):
                    Link.objects.using(database()).filter(pk=link.pk).update(error=str(error))
                raise
        if counts.total() or not self.options["follow"] or verbosity > 1:
            self._say(f"{capfirst(str(link))}: {summary(counts)}.")

    def _authorization(self) -> str | None:
        if self.options["user"]:
            return _basic(self.options["user"])
        if self.options["token_file"]:
            return _bearer(_read_token(self.options["token_file"]))
        token = self.options["token"] or os.environ.get("ICAR_TOKEN")
        return _bearer(token) if token else None

    def _say(self, message: str) -> None:
        if self.options["verbosity"]:
            self.stdout.write(message)
            self.stdout.flush()


def _basic(user: str) -> str:
    if ":" in user:
        pair = user
    elif "ICAR_PASSWORD" in os.environ:
        pair = f"{user}:{os.environ['ICAR_PASSWORD']}"
    else:
        raise CommandError("--user needs a password: write NAME:PASSWORD, or set ICAR_PASSWORD.")
    return "Basic " + base64.b64encode(os.fsencode(pair)).decode()


def _bearer(token: str) -> str:
    match = re.fullmatch(r"\s*(?:Bearer +)?([!-~]+)\s*", token)
    if match is None:
        raise CommandError("The token must be one word of ASCII characters.")
    return f"Bearer {match[1]}"


def _read_token(path: str) -> str:
    try:
        return documents.decode(Path(path).read_bytes())
    except (OSError, documents.DocumentError) as error:
        raise CommandError(f"Cannot read the token file: {error}") from error
