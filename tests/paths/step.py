"""One deployment of the project that test_migrations.py writes. It notes the cost to a client."""

import importlib
import json
from pathlib import Path

import dj_database_url
import django
from django.conf import settings
from django.core.management import call_command

settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "django_fieldspace", "talk", "org"],
    DATABASES={"default": dj_database_url.config()},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
)
django.setup()

from django.apps import apps  # noqa: E402
from django.core import checks  # noqa: E402

from django_fieldspace.declarations import scope_field  # noqa: E402
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed, ResyncRequired  # noqa: E402
from django_fieldspace.tracking import installation  # noqa: E402

Project, Task, Comment = map(apps.get_model, ["org.Project", "org.Task", "talk.Comment"])
CURSOR = Path("cursor")


def deploy():
    installation.BATCH = 2
    call_command("makemigrations", "org", "talk", verbosity=0)
    importlib.invalidate_caches()
    call_command("migrate", verbosity=0)
    call_command("makemigrations", check=True, verbosity=0)
    assert checks.run_checks(databases=["default"]) == []


def assert_placed():
    if Comment.sync_scope:
        rows = Comment.objects.values_list(scope_field(Comment).attname, Comment.sync_scope)
        assert all(stored == joined and stored is not None for stored, joined in rows), rows


def move_at_every_level():
    parent = Task._meta.fields[-1].attname  # One deployment renames it.
    for model, column in ((Project, "team"), (Project, "region"), (Task, parent), (Comment, "task_id")):
        first, second = model.objects.order_by("pk").values_list("pk", column)[:2]
        model.objects.filter(pk=first[0]).update(**{column: second[1]})
        model.objects.filter(pk=second[0]).update(**{column: first[1]})
        assert_placed()


deploy()
if not CURSOR.exists():
    for key in (1, 2):
        Task.objects.create(pk=key, project=Project.objects.create(pk=key, team=key, region="ab"[key - 1]))
    Comment.objects.bulk_create(Comment(task_id=key, about_id=3 - key) for key in (1, 2, 1, 2, 1))
    CURSOR.write_text(str(Feed(Comment).head().position))
assert_placed()
feed = Feed(Comment, Audience(ALL_SCOPES))
try:
    cost = len(feed.changes(int(CURSOR.read_text())).changes)
except ResyncRequired:
    cost = "resync"
Path("cost").write_text(json.dumps(cost))
move_at_every_level()
CURSOR.write_text(str(feed.head().position))
