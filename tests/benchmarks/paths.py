"""What a scope path costs: a poll beside one with a direct scope, and the move of a parent at two sizes.

Run with `make bench-paths`. DATABASE_URL chooses PostgreSQL.
"""

import os
import statistics
import time
import types

import django

SIZES = (10_000, 100_000)
ROUNDS = 3
POLLS = 300
POLL_TARGET = 1.2

FILL = """
WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {size})
INSERT INTO {table} (task_id, team_id) SELECT {first_task} + n % {tasks}, {team} FROM numbers"""


def twins():
    """The same columns, scoped by the row's own team and by its project's."""
    from django.db import models

    from django_fieldspace.models import SyncModel

    def build(name, scope):
        keys = {"task": "paths.Task", "team": "auth.Group"}
        body = {field: models.ForeignKey(to, models.CASCADE, related_name="+") for field, to in keys.items()}
        return type(name, (SyncModel,), body | {"__module__": "tests.paths.models", "sync_scope": scope})

    return build("Direct", "team"), build("Below", "task__project__team")


def timed(work, *args, **kwargs):
    start = time.perf_counter()
    work(*args, **kwargs)
    return time.perf_counter() - start


def seed(models, size):
    """A team, and its project with a task for each hundred rows. The project and team have the key ``size``."""
    from django.contrib.auth.models import Group

    from tests.paths.models import Project, Task
    from tests.support.stamping import sql

    project = Project.objects.create(pk=size, team=Group.objects.create(pk=size, name=size))
    tasks = Task.objects.bulk_create(Task(project=project) for _ in range(size // 100))
    names = {"size": size, "first_task": tasks[0].pk, "tasks": len(tasks), "team": size}
    seconds = [timed(sql, FILL.format(table=model._meta.db_table, **names)) for model in models]
    sql("ANALYZE")
    print(f"insert {size:>7} rows: direct {seconds[0]:.2f} s, path {seconds[1]:.2f} s")


def polls(models):
    """Ten new records out of the larger team's, through the API, turn by turn."""
    from django.conf import settings
    from django.contrib.auth.models import User

    from django_fieldspace.routers import FieldSpaceRouter
    from tests.paths.api import viewset_for
    from tests.support.callers import Caller

    router = FieldSpaceRouter()
    for model in models:
        router.register(model._meta.model_name, viewset_for(model))
    settings.ROOT_URLCONF = types.ModuleType("urls")
    settings.ROOT_URLCONF.urlpatterns = router.urls
    settings.ALLOWED_HOSTS = ["testserver"]
    caller = Caller(User.objects.create(username="ann"))
    caller.join(SIZES[-1])
    urls = []
    for model in models:
        name = model._meta.model_name
        urls.append(f"/{name}?_since={caller.data(f'/{name}?_limit=11')[-1]['last_modified']}")
        assert len(caller.data(urls[-1])) == 10
    rounds = [[timed(caller.data, url) for url in urls] for _ in range(POLLS)]
    direct, path = (statistics.median(side) * 1000 for side in zip(*rounds, strict=True))
    verdict = "met" if path / direct <= POLL_TARGET else "MISSED"
    print(f"poll: direct {direct:.2f} ms, path {path:.2f} ms, {path / direct:.2f}x, target {POLL_TARGET}x {verdict}")


def moves(model):
    from django.contrib.auth.models import Group

    from tests.paths.models import Project

    seconds = {size: [] for size in SIZES}
    for number in range(1, ROUNDS + 1):
        team = Group.objects.create(pk=number, name=number)
        for size in SIZES:
            seconds[size].append(timed(Project.objects.filter(pk=size).update, team=team))
        assert model.objects.filter(sync_scope_team=team).count() == sum(SIZES)
    small, large = (statistics.median(seconds[size]) for size in SIZES)
    print(f"move: {SIZES[0]} rows {small:.2f} s, {SIZES[1]} rows {large:.2f} s, {large / small:.1f}x, linear is 10x")


def main():
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    django.setup()
    from django.db import connection

    models = twins()
    original = connection.settings_dict["NAME"]
    connection.creation.create_test_db(verbosity=0)
    try:
        print(f"{connection.display_name}, medians, commit included")
        for size in SIZES:
            seed(models, size)
        polls(models)
        moves(models[1])
    finally:
        connection.creation.destroy_test_db(original, verbosity=0)


if __name__ == "__main__":
    main()
