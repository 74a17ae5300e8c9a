"""Run in a project's folder: makes and applies its migrations, and prints what a client of Article sees.

The arguments are statements. The result says for each whether it restamps the article.
"""

import json
import os
import sys
from pathlib import Path

import django
from django.apps import apps
from django.core.management import call_command
from django.db import connection


def main():
    django.setup()
    from django_fieldspace.checks.database import check_triggers
    from django_fieldspace.feed import ALL_SCOPES, Audience, Feed, ResyncRequired

    call_command("makemigrations", "people", "desk", verbosity=0)
    call_command("migrate", *os.environ["TARGET"].split(), verbosity=0)
    if not os.environ["TARGET"]:
        assert check_triggers(["default"]) == []
    feed = Feed(apps.get_model("desk.Article"), Audience(ALL_SCOPES))
    saved = Path("cursor")
    try:
        resent = feed.changes(saved.read_text() if saved.exists() else 0).changes
        cost = "resent" if resent else "nothing"
    except ResyncRequired:
        cost = "resync"
    restamped = []
    for statement in sys.argv[1:]:
        cursor = feed.changes(0).cursor
        connection.cursor().execute(statement)
        restamped.append(bool(feed.changes(cursor).changes))
    saved.write_text(feed.changes(0).cursor)
    print("\n" + json.dumps([cost, *restamped]))


if __name__ == "__main__":
    main()
