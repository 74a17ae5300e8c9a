"""Plain DRF's time over ours for a page of 1,000, with the serializers that projects write.

The caller's one scope has 20,000 of 40,000 rows, and ours is asked for the first page of a poll from nothing.
Both run in this process, on the database at DATABASE_URL, or else on a SQLite file. It prints one line of JSON.
"""

import datetime
import functools
import json
import os
import random
import subprocess
import sys
import tempfile
import time

import django

from tests.benchmarks.requests import interleaved
from tests.benchmarks.rig import authorization
from tests.support.servers import ROOT, scratch_database

PAGE = 1000
#: The caller is in one of the teams, and so sees half of the records.
RECORDS = 40_000
TEAMS = 2
TAGS = 50
TAGS_EACH = 3
#: Only the newest are ever on the page.
TAGGED = 4000
ROUNDS = 6
SQLITE_COLUMNS_TARGET = 3
TARGETS = {"columns": 4, "relations": 4, "method": 2}


def seed():
    from django.contrib.auth.models import User
    from django.db import connection

    from tests.benchmarks.site.models import Article, Tag, Team

    user, _ = User.objects.get_or_create(username="many")
    teams = Team.objects.bulk_create(Team(name=f"Team {number}") for number in range(TEAMS))
    user.team_set.set(teams[1:])
    tags = Tag.objects.bulk_create(Tag(name=f"tag {number}", colour="#336699") for number in range(TAGS))
    start = datetime.datetime(2025, 1, 1, 0, 0, 0, 250_000, datetime.UTC)
    articles = Article.objects.bulk_create(
        Article(
            team=teams[number % TEAMS],
            title=f"Record number {number}",
            url=f"https://videos.example/{number}",
            category=f"category {number % 12}",
            duration=number % 3600,
            rating=number % 50 / 10,
            featured=number % 8 == 0,
            published_at=start + datetime.timedelta(hours=number * 3),  # Before 2050, so they are printed.
            created_at=start + datetime.timedelta(minutes=number),
            extra={"tags": ["a", "b"], "n": number},
        )
        for number in range(RECORDS)
    )
    chance = random.Random(1)
    link = Article.tags.through
    link.objects.bulk_create(
        link(article=article, tag=tag) for article in articles[-TAGGED:] for tag in chance.sample(tags, TAGS_EACH)
    )
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE")


def records_of(response):
    assert response.status_code == 200, response.content[:300]
    body = json.loads(response.content)
    records = body.get("data", body.get("results"))
    assert len(records) == PAGE
    return records


def page(client, path):
    start = time.perf_counter()
    response = client.get(path)
    elapsed = time.perf_counter() - start
    records_of(response)
    return elapsed * 1000


def compare(client, name):
    paths = {"ours": f"/api/articles_{name}?_since=0&_limit={PAGE}", "drf": f"/drf/articles_{name}?_limit={PAGE}"}
    answers = [records_of(client.get(path)) for path in paths.values()]
    for record in [*answers[0], *answers[1]]:
        record.get("tags", []).sort(key=lambda tag: tag["id"])
    assert answers[0] == answers[1]
    times = interleaved({peer: functools.partial(page, client, path) for peer, path in paths.items()}, ROUNDS)
    return times | {"ratio": round(times["drf"] / times["ours"], 2)}


def measure(zones):
    from django.core.management import call_command
    from django.test import Client, override_settings

    call_command("migrate", run_syncdb=True, verbosity=0)
    seed()
    client = Client(SERVER_NAME="127.0.0.1", headers={"Authorization": authorization("many")})
    for zone in zones:
        with override_settings(TIME_ZONE=zone):
            yield zone, {name: compare(client, name) for name in TARGETS}


def in_own_process(database_url, zones):
    command = [sys.executable, "-m", __name__, *zones]
    environment = os.environ | {"DATABASE_URL": database_url}
    return json.loads(subprocess.run(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def on_both_databases(folder):
    with scratch_database(folder) as url:
        found = {f"postgresql {zone}": row for zone, row in in_own_process(url, ["UTC", "Europe/Paris"]).items()}
    return found | {"sqlite UTC": in_own_process(f"sqlite:///{folder}/serializers.sqlite3", ["UTC"])["UTC"]}


def target(name, setup):
    return SQLITE_COLUMNS_TARGET if name == "columns" and setup.startswith("sqlite") else TARGETS[name]


def verdict(results):
    return "\n".join(
        f"{name:<10} {setup:<24} {row['ratio']:>6}x  target {target(name, setup)}x  "
        + ("met" if row["ratio"] >= target(name, setup) else "MISSED")
        for setup, rows in results.items()
        for name, row in rows.items()
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("DATABASE_URL", f"sqlite:///{folder}/benchmark.sqlite3")
        os.environ["DJANGO_SETTINGS_MODULE"] = "tests.benchmarks.site.settings"
        django.setup()
        print(json.dumps(dict(measure(sys.argv[1:] or ["UTC"]))))


if __name__ == "__main__":
    main()
