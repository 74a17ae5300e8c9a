"""A project's life, with real `makemigrations` and `migrate`, as its models are edited."""

import importlib.util
import json
import os
import subprocess
import sys

import pytest

from tests.support.servers import ROOT, missing

pytestmark = pytest.mark.slow

SETTINGS = """
import dj_database_url

SECRET_KEY = "test"
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "taggit", "django_fieldspace", "people", "desk"]
DATABASES = {"default": dj_database_url.config()}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
"""

PEOPLE = """
from django.contrib.contenttypes.fields import GenericForeignKey
from django.db import models

class Town(models.Model):
    name = models.CharField(max_length=20)

class Author(models.Model):
    town = models.ForeignKey(Town, models.CASCADE)

class Aside(models.Model):
    kind = models.ForeignKey("contenttypes.ContentType", models.CASCADE)
    about = models.IntegerField()
    subject = GenericForeignKey("kind", "about")
"""

DESK = """
from django.contrib.contenttypes.fields import GenericRelation
from django.db import models
from taggit.managers import TaggableManager
from django_fieldspace.models import LastModifiedMixin

class Article(LastModifiedMixin):
    author = models.ForeignKey("people.Author", models.CASCADE)
    asides = GenericRelation("people.Aside", content_type_field="kind", object_id_field="about")
    tags = TaggableManager()
    sync_depends_on = []
"""

ARTICLE_TYPE = "FROM django_content_type WHERE model = 'article'"
ROWS = [
    "INSERT INTO people_town (id, name) VALUES (1, '')",
    "INSERT INTO people_author (id, town_id) VALUES (1, 1)",
    "INSERT INTO desk_article (id, author_id) VALUES (1, 1)",
    "INSERT INTO taggit_tag (id, name, slug) VALUES (1, 'a', 'a')",
    f"INSERT INTO taggit_taggeditem (tag_id, object_id, content_type_id) SELECT 1, 1, id {ARTICLE_TYPE}",
]
ADD_ASIDE = f"INSERT INTO people_aside (about, kind_id) SELECT 1, id {ARTICLE_TYPE}"

BY_HAND = """
from django.db import migrations, models

class Migration(migrations.Migration):
    dependencies = [("people", "{previous}")]
    operations = [
        migrations.AlterField("town", "name", models.CharField(max_length=60)),
        migrations.RunSQL("UPDATE people_town SET name = 'migrated'"),
        migrations.AlterField("town", "name", models.CharField(max_length=40)),
    ]
"""


def alter(table, column="name"):
    return f"UPDATE {table} SET {column} = {column} || 'x'"


class Project:
    def __init__(self, folder, database_url):
        self.folder = folder
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)]),
            "DJANGO_SETTINGS_MODULE": "project_settings",
            "DATABASE_URL": database_url,
        }
        (folder / "project_settings.py").write_text(SETTINGS)
        for app, text in (("people", PEOPLE), ("desk", DESK)):
            (folder / app).mkdir()
            (folder / app / "__init__.py").touch()
            (folder / app / "models.py").write_text(text)

    def edit(self, app, old, new):
        file = self.folder / app / "models.py"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def migrate(self, *statements, target=""):
        """What it cost a client, and whether each statement then restamps the article."""
        done = subprocess.run(
            [sys.executable, "-m", "tests.depending.migrate_and_probe", *statements],
            cwd=self.folder,
            env=self.environment | {"TARGET": target},
            input="y\n",
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    def migrations(self, app):
        return sorted((self.folder / app / "migrations").glob("0*.py"))


@pytest.fixture
def project(tmp_path, database_url):
    if importlib.util.find_spec("taggit") is None:
        missing("django-taggit")
    return Project(tmp_path, database_url)


def test_triggers_follow_the_declaration_and_the_models_along_its_paths(project):
    probes = [alter("people_town"), alter("taggit_tag"), ADD_ASIDE]
    assert project.migrate(*ROWS, *probes)[-3:] == [False, False, False]
    assert "depends_on" not in project.migrations("desk")[0].read_text()

    project.edit("desk", "[]", '["author__town__name", "tags__name", "asides"]')
    assert project.migrate(*probes) == ["resent", True, True, True]

    # SQLite rebuilds these tables, and PostgreSQL alters no column that a trigger names.
    project.edit("people", "max_length=20)", "max_length=40)\n    size = models.IntegerField(default=0)")
    assert project.migrate(*probes, "UPDATE people_town SET size = 1") == ["nothing", True, True, True, False]

    previous = project.migrations("people")[-1]
    previous.with_name("0003_by_hand.py").write_text(BY_HAND.format(previous=previous.stem))
    assert project.migrate(*probes) == ["resent", True, True, True]

    project.edit("people", "about = ", "text = models.TextField(db_default='')\n    about = ")
    assert project.migrate(alter("people_aside", "text")) == ["resent", True]

    project.edit("people", "name = ", "title = ")
    project.edit("desk", "town__name", "town__title")
    probes[0] = alter("people_town", "title")
    assert project.migrate(*probes) == ["resent", True, True, True]

    project.edit("desk", "sync_depends_on = ", "unused = ")
    assert project.migrate(*probes) == ["nothing", False, False, False]


def test_another_apps_migrations_can_be_undone_under_a_watch(project):
    """Django undoes them in a state that has no desk, which comes later in its plan."""
    project.edit(
        "desk", "author = ", 'editor = models.ForeignKey("auth.User", models.CASCADE, null=True)\n    author = '
    )
    project.edit("desk", "[]", '["editor__first_name"]')
    user = (
        "INSERT INTO auth_user (id, password, is_superuser, username, first_name, last_name, email, is_staff,"
        " is_active, date_joined) VALUES (1, '', FALSE, '', '', '', '', FALSE, TRUE, '2020-01-01')"
    )
    project.migrate(*ROWS, user, "UPDATE desk_article SET editor_id = 1")
    assert project.migrate(alter("auth_user", "first_name"), target="auth 0011") == ["resync", True]
