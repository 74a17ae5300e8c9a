"""What tracking costs a bulk write: the same work on a synced model and on two untracked twins.

"plain" lacks the mixin. "no triggers" has the mixin's columns and indexes, and no triggers.
"on write" is the synced model with `sync_stamping = "write"`.

Run with `make bench-tracking`. DATABASE_URL chooses PostgreSQL.
"""

import os
import statistics
import time

import django

SIZES = (25_000, 100_000)
ROUNDS = 3


def twins():
    from django.conf import settings
    from django.db import models

    from django_fieldspace.models import SyncModel

    def build(name, base, scoped):
        body = {
            "__module__": "tests.testapp.models",
            "title": models.CharField(max_length=50),
            "n": models.IntegerField(),
        }
        if name == "SyncedOnWrite":
            body["sync_stamping"] = "write"
        if scoped:
            body |= {"owner": models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE), "sync_scope": "owner"}
        return type(name, (base,), body)

    bases = {"Plain": models.Model, "Bare": SyncModel, "Synced": SyncModel, "SyncedOnWrite": SyncModel}
    return {
        kind: [build(name + kind, base, scoped) for name, base in bases.items()]
        for kind, scoped in (("unscoped", False), ("scoped", True))
    }


def measure(model, size, owners):
    from django.db import connection, transaction
    from django.db.models import F

    def timed(work):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    def owner(n):
        return {"owner_id": owners[n % len(owners)]} if hasattr(model, "owner") else {}

    with connection.cursor() as cursor:
        cursor.execute(f"{'TRUNCATE' if connection.vendor == 'postgresql' else 'DELETE FROM'} {model._meta.db_table}")
    rows = [model(title=f"row {n}", n=n, **owner(n)) for n in range(size)]
    seconds = {"bulk_create": timed(transaction.atomic()(lambda: model.objects.bulk_create(rows, batch_size=5000)))}
    seconds["update"] = timed(lambda: model.objects.update(n=F("n") + 1))
    assert model.objects.filter(n__gte=1).count() == size
    if model.__name__.startswith("Synced"):
        assert model.objects.filter(last_modified__gt=0).values("last_modified").distinct().count() == size
    return seconds


def main():
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    django.setup()
    from django.contrib.auth.models import User
    from django.db import connection

    from django_fieldspace.backends.layout import prefix_for
    from django_fieldspace.backends.transactions import tracker_for
    from django_fieldspace.declarations import label_of

    groups = twins()
    original = connection.settings_dict["NAME"]
    connection.creation.create_test_db(verbosity=0)
    try:
        owners = [User.objects.create(username=str(n)).pk for n in range(100)]
        print(f"{connection.display_name}, median of {ROUNDS}, in seconds, commit included")
        sides = f"{'plain':>7}{'no triggers':>13}{'synced':>8}{'on write':>10}"
        print(f"{'model':<10}{'rows':>8}  {'write':<12}{sides}  ratios")
        for kind, group in groups.items():
            tracker_for("default").drop(prefix_for(label_of(group[1])))
            for size in SIZES:
                rounds = [[measure(model, size, owners) for model in group] for _ in range(ROUNDS)]
                for write in rounds[0][0]:
                    medians = (statistics.median(run[side][write] for run in rounds) for side in range(4))
                    plain, bare, synced, on_write = medians
                    times = f"{plain:>7.2f}{bare:>13.2f}{synced:>8.2f}{on_write:>10.2f}"
                    ratios = (f"{tracked / plain:.1f} and {tracked / bare:.1f}" for tracked in (synced, on_write))
                    print(f"{kind:<10}{size:>8}  {write:<12}{times}  {'; '.join(ratios)}")
    finally:
        connection.creation.destroy_test_db(original, verbosity=0)


if __name__ == "__main__":
    main()
