"""A project of two apps adopts, changes and drops a path, with the real makemigrations and migrate."""

import json
import os
import subprocess
import sys

import pytest
from django.db import migrations, models

from django_fieldspace.feed import Audience, Feed
from tests.support.servers import ROOT
from tests.tracking.test_migrations import SYNC_FIELDS, empty, scoped_by  # noqa: F401

pytestmark = pytest.mark.slow

ORG = """
from django.db import models

class Project(models.Model):
    team = models.IntegerField()
    region = models.CharField(max_length=9)

class Task(models.Model):
    project = models.ForeignKey(Project, models.CASCADE)
"""

TALK = """
from django.db import models
from django_fieldspace.models import LastModifiedMixin

class Comment(LastModifiedMixin):
    task = models.ForeignKey("org.Task", models.CASCADE)
    about = models.ForeignKey("org.Project", models.CASCADE)
    sync_scope = None
"""

#: Each deployment's edits, and what it costs a client: so many records, or a resync.
DEPLOYMENTS = [
    ({}, 0),
    ({"None": '"task__project__team"'}, "resync"),
    (
        {
            "IntegerField()": 'BigIntegerField(db_column="crew")',
            "(Project, models.CASCADE)": '(Project, models.CASCADE, null=True)\n    class Meta: db_table = "jobs"',
            "    region =": "    id = models.BigAutoField(primary_key=True)\n    region =",
        },
        0,
    ),
    ({"project = ": "parent = ", "task__project__team": "task__parent__team"}, 0),
    ({"task__parent__team": "about__team"}, 5),
    ({'"about__team"': '"task__parent__region"; sync_stamping = "write"'}, "resync"),
    ({"max_length=9": "max_length=99"}, 0),
    ({'"task__parent__region"': "None"}, "resync"),
]


def test_each_deployment_leaves_the_rows_in_their_scopes_and_the_triggers_in_force(tmp_path, database_url):
    sources = {"org": ORG, "talk": TALK}
    environment = os.environ | {"DATABASE_URL": database_url, "PYTHONPATH": str(ROOT)}
    environment.pop("DJANGO_SETTINGS_MODULE", None)
    for edits, cost in DEPLOYMENTS:
        for app in sources:
            for old, new in edits.items():
                sources[app] = sources[app].replace(old, new)
            (tmp_path / app).mkdir(exist_ok=True)
            (tmp_path / app / "__init__.py").touch()
            (tmp_path / app / "models.py").write_text(sources[app])
        command = [sys.executable, "-B", "-m", "tests.paths.step"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, input="y\n", capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert json.loads((tmp_path / "cost").read_text()) == cost, edits


@pytest.mark.django_db(transaction=True)
def test_a_migration_can_move_a_parent_and_then_alter_its_table(empty):  # noqa: F811
    """The path leads to the model's own table."""
    fields = dict(SYNC_FIELDS) | {
        "id": models.AutoField(primary_key=True),
        "shelf": models.CharField(max_length=9),
        "series": models.ForeignKey("migrating.Book", models.CASCADE, null=True),
        "sync_scope_shelf": models.TextField(null=True),
        "sync_position": scoped_by("series__shelf"),
    }
    empty.apply([migrations.CreateModel("Book", list(fields.items()))])
    for key in (1, 2):
        empty.model().objects.create(pk=key, series_id=1, shelf="a")

    def reshelve(apps, editor):
        apps.get_model("migrating", "Book").objects.filter(pk=1).update(shelf="b")

    def assert_moved(apps, editor):
        books = apps.get_model("migrating", "Book").objects
        assert list(books.values_list("sync_scope_shelf", flat=True)) == ["b", "b"]

    cursor = Feed(empty.model(), Audience(["a"])).changes(0).cursor
    empty.apply(
        [
            migrations.RunPython(reshelve, migrations.RunPython.noop),
            migrations.AlterField("book", "shelf", models.CharField(max_length=99)),
            migrations.RunPython(assert_moved, migrations.RunPython.noop),
        ]
    )
    changes = Feed(empty.model(), Audience(["a"])).changes(cursor).changes
    assert {(change.id, change.deleted) for change in changes} == {(1, True), (2, True)}
