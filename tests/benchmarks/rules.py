"""What rules cost: a poll beside one with a direct scope, and the used part of a catalogue at two sizes.

Run with `make bench-rules`. DATABASE_URL chooses PostgreSQL.
"""

import os
import statistics
import types

import django

from tests.benchmarks.paths import timed

ROWS = 100_000
OWNERS = 100
CATALOGUES = (100_000, 1_000_000)
USED = 100
POLLS = 300
POLL_TARGET = 1.5
#: "The same", within this machine's noise.
GROWTH_TARGET = 1.2

NUMBERS = "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {size})"


def build_models():
    from django.db import models

    from django_fieldspace.models import LastModifiedMixin

    def build(name, **body):
        body |= {"__module__": "tests.rules.models", "name": models.CharField(max_length=20, db_default="")}
        return type(name, (LastModifiedMixin,), body)

    def owner():
        return models.ForeignKey("auth.User", models.CASCADE, related_name="+")

    def users():
        return models.ManyToManyField("auth.User", related_name="+")

    polled = [
        build("Direct", owner=owner(), sync_scope="owner"),
        build("Ruled", users=users(), sync_readers=["users"]),
        build("Declared", club=models.ForeignKey("rules.Club", models.CASCADE, related_name="+"), sync_scope="club"),
    ]
    return polled, [build(f"Part{size}", users=users(), sync_readers=["users"]) for size in CATALOGUES]


def serve(models):
    from django.conf import settings
    from rest_framework import serializers

    from django_fieldspace.routers import FieldSpaceRouter
    from django_fieldspace.viewsets import ResourceViewSet

    router = FieldSpaceRouter()
    for model in models:
        meta = type("Meta", (), {"model": model, "fields": ["name"]})
        serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta})
        body = {"queryset": model.objects.all(), "serializer_class": serializer}
        router.register(model._meta.model_name, type(model.__name__, (ResourceViewSet,), body))
    settings.ROOT_URLCONF = types.ModuleType("urls")
    settings.ROOT_URLCONF.urlpatterns = router.urls
    settings.ALLOWED_HOSTS = ["testserver"]


def fill(table, size, **columns):
    from tests.support.stamping import sql

    values = ", ".join(columns.values())
    sql(f"{NUMBERS.format(size=size)} INSERT INTO {table} ({', '.join(columns)}) SELECT {values} FROM numbers")


def link(model, size, row, user):
    column = f"{model._meta.model_name}_id"
    fill(model.users.through._meta.db_table, size, **{column: row, "user_id": user})


def medians(caller, requests):
    """Milliseconds for each request, which take turns. Each is a URL, its headers, and its status."""

    def get(url, headers, status):
        assert caller.get(url, headers=headers).status_code == status

    rounds = [[timed(get, *request) for request in requests] for _ in range(POLLS)]
    return [statistics.median(side) * 1000 for side in zip(*rounds, strict=True)]


def kinds_of_poll(caller, model):
    url = f"/{model._meta.model_name}"
    newest = caller.get(f"{url}?_limit=11")
    since = f"{url}?_since={newest.json()['data'][-1]['last_modified']}"
    assert len(caller.data(since)) == 10
    return {
        "ten changes": (since, {}, 200),
        "unchanged": (f"{url}?_since={newest['ETag']}", {"If-None-Match": newest["ETag"]}, 304),
        "first page": (f"{url}?_since=0&_limit=100", {}, 200),
    }


def report(title, caller, models, target):
    from tests.support.stamping import sql

    sql("ANALYZE")
    polls = [kinds_of_poll(caller, model) for model in models]
    for kind in polls[0]:
        first, *others = medians(caller, [poll[kind] for poll in polls])
        for model, other in zip(models[1:], others, strict=True):
            verdict = "met" if other / first <= target else "MISSED"
            times = f"{models[0].__name__} {first:.2f} ms, {model.__name__} {other:.2f} ms"
            print(f"{title}, {kind}: {times}, {other / first:.2f}x, target {target}x {verdict}")


def polls(caller, direct, ruled, declared):
    owner = f"1 + n % {OWNERS}"
    fill("rules_club", OWNERS, id="n")
    fill("rules_member", OWNERS, club_id="n", user_id="n")
    fill(declared._meta.db_table, ROWS, club_id=owner)

    def fill_ruled():
        from django.db import transaction

        with transaction.atomic():
            fill(ruled._meta.db_table, ROWS, id="n")
            link(ruled, ROWS, "n", owner)

    seconds = timed(fill, direct._meta.db_table, ROWS, owner_id=owner), timed(fill_ruled)
    print(f"insert {ROWS} rows: direct {seconds[0]:.1f} s, with a link each that a rule follows {seconds[1]:.1f} s")
    report("poll", caller, [direct, ruled, declared], POLL_TARGET)


def catalogue(caller, models):
    from django.core.management import call_command

    for model, size in zip(models, CATALOGUES, strict=True):
        fill(model._meta.db_table, size, id="n")
        link(model, USED, f"n * {size // USED}", "1")
    report("catalogue", caller, models, GROWTH_TARGET)
    for model, size in zip(models, CATALOGUES, strict=True):
        url = f"/{model._meta.model_name}"
        etag = caller.get(url)["ETag"]
        seconds = timed(model.objects.exclude(users=1).update, name="revised")
        heard = caller.data(f"{url}?_since={etag}")
        is_silent = not heard and caller.get(url)["ETag"] == etag
        print(
            f"bulk update of {size - USED} rows: {seconds:.1f} s, {len(heard)} heard {'met' if is_silent else 'MISSED'}"
        )
        model.objects.filter(pk__lte=5 * size // USED, users=1).touch()
    report("catalogue after it", caller, models, GROWTH_TARGET)
    rows = ROWS + sum(CATALOGUES)
    print(
        f"migrate with nothing to do, over {rows} rows with rules: {timed(call_command, 'migrate', verbosity=0):.1f} s"
    )


def main():
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    django.setup()
    from django.contrib.auth.models import User
    from django.db import connection

    from tests.support.callers import Caller

    polled, catalogues = build_models()
    serve([*polled, *catalogues])
    original = connection.settings_dict["NAME"]
    connection.creation.create_test_db(verbosity=0)
    try:
        print(f"{connection.display_name}, medians")
        users = User.objects.bulk_create(User(pk=key, username=key) for key in range(1, OWNERS + 1))
        caller = Caller(users[0])
        polls(caller, *polled)
        catalogue(caller, catalogues)
    finally:
        connection.creation.destroy_test_db(original, verbosity=0)


if __name__ == "__main__":
    main()
