"""Real `migrate` runs that add, change and remove rules."""

import uuid

import pytest
from django.contrib.auth.models import User
from django.db import connection, migrations, models
from django.db.migrations.writer import MigrationWriter
from django.db.models import Q

from django_fieldspace.access import Rule
from django_fieldspace.backends.base import Health
from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.feed import Audience, Feed, ResyncRequired
from django_fieldspace.models import ShareableMixin
from django_fieldspace.models.fields import PositionField
from django_fieldspace.models.tables import Grant
from django_fieldspace.tracking import installation
from tests.tracking.test_migrations import SYNC_FIELDS, empty  # noqa: F401

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.slow]

PUBLIC = Rule("system.Authenticated", when=Q(shelf__startswith="100%"))


def position(scope="owner", **rules):
    return PositionField(default=0, db_default=0, editable=False, serialize=False, scope=scope, **rules)


def declare(scope="owner", **rules):
    return migrations.AlterField("book", "sync_position", position(scope, **rules))


@pytest.fixture
def library(empty, monkeypatch):  # noqa: F811
    """Ann owns book 1 and has borrowed 2 and 3. 3 and 4 are on the open shelf."""
    monkeypatch.setattr(installation, "BATCH", 2)

    def start(scope="owner", *more):
        fields = dict([*SYNC_FIELDS, *more]) | {
            "id": models.AutoField(primary_key=True),
            "shelf": models.CharField(max_length=9, null=True),
            "owner": models.ForeignKey("auth.User", models.DO_NOTHING, related_name="+", db_constraint=False),
            "lent_to": models.ForeignKey("auth.User", models.DO_NOTHING, related_name="+", db_constraint=False),
            "sync_position": position(scope),
        }
        empty.apply([migrations.CreateModel("Book", list(fields.items()))])
        for key in (1, 2):
            User.objects.create(pk=key, username=key)
        for key, owner, lent_to, shelf in [(1, 1, 2, ""), (2, 2, 1, ""), (3, 2, 1, "100%"), (4, 2, 2, "100%")]:
            empty.model().objects.create(pk=key, owner_id=owner, lent_to_id=lent_to, shelf=shelf)
        empty.model().objects.create(pk=5, owner_id=2, lent_to_id=2, shelf=None)
        return empty

    return start


class Ann:
    def __init__(self, project, *, is_owner=True):
        self.project = project
        self.scopes = [1] if is_owner else []
        self.cursor = 0

    def poll(self, *, has_grants=True):
        """Return the ids that came, with a minus for a tombstone, after "resync" if there was one."""
        audience = Audience(self.scopes, "ann", ["user:1", "system.Authenticated"])
        feed = Feed(self.project.model(), audience if has_grants else Audience(self.scopes) if self.scopes else None)
        start = []
        try:
            page = feed.changes(self.cursor)
        except ResyncRequired:
            start = ["resync"]
            page = feed.changes(0)
        self.cursor = page.cursor
        return start + sorted(-change.id if change.deleted else change.id for change in page.changes)


def test_owner_gets_just_what_each_change_of_rules_gives_and_takes(library):
    project = library()
    ann = Ann(project)
    assert ann.poll(has_grants=False) == [1]
    project.apply([declare(readers=["lent_to"])])
    assert ann.poll() == [1, 2, 3]  # Book 1 has gained its borrower.
    project.apply([declare(readers=["lent_to", PUBLIC])])
    assert ann.poll() == [3, 4]
    project.apply([declare(readers=[PUBLIC])])
    assert ann.poll() == [-2, 1, 3, 4]
    project.migrate()
    assert ann.poll() == []
    project.migrate("0003")
    assert ann.poll() == [1, 2, 3, 4]
    project.migrate("0001")
    assert ann.poll(has_grants=False) == ["resync", 1]
    assert not Grant.objects.exists()
    project.migrate("0001")
    assert ann.poll(has_grants=False) == []


def test_rows_that_an_old_server_has_read_past_still_arrive(library):
    project = library()
    old_model = project.model()
    project.apply([declare(readers=["lent_to"])])
    old_model.objects.filter(pk=1).update(shelf="moved")
    ann = Ann(project)
    ann.cursor = Feed(old_model, Audience([1])).head().position
    assert ann.poll() == [2, 3]


def test_model_that_everyone_had_is_resynced_for_its_first_rule_and_after_its_last(library):
    project = library(None)
    ann = Ann(project, is_owner=False)
    assert ann.poll(has_grants=False) == [1, 2, 3, 4, 5]
    project.apply([declare(None, writers=["lent_to"])])
    assert ann.poll() == ["resync", 2, 3]
    project.apply([declare(None)])
    assert ann.poll(has_grants=False) == ["resync", 1, 2, 3, 4, 5]


def test_shareable_model_loses_its_last_rule_without_a_resync(library):
    project = library("owner", ("sync_permissions", ShareableMixin._meta.get_field("sync_permissions").clone()))
    project.model().objects.filter(pk=3).update(sync_permissions={"read": ["user:1"]})
    ann = Ann(project)
    assert ann.poll() == [1, 3]
    project.apply([declare(readers=["lent_to"])])
    assert ann.poll() == [1, 2]
    project.apply([declare()])
    assert ann.poll() == [-2, 1]


def test_interrupted_fill_is_finished_by_the_next_migrate(library, monkeypatch):
    project = library()
    project.add([declare(readers=["lent_to"])])
    with monkeypatch.context() as patch:
        patch.setattr("tqdm.tqdm.update", lambda *args: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            project.migrate()
    assert Grant.objects.count() == 2
    project.migrate()
    assert Grant.objects.count() == 5


def test_columns_of_a_rule_can_be_renamed_and_filled(library):
    project = library()
    project.apply([declare(readers=["lent_to", PUBLIC])])
    ann = Ann(project)
    assert ann.poll() == [1, 2, 3, 4]
    project.apply([migrations.RenameField("book", "lent_to", "borrower"), declare(readers=["borrower", PUBLIC])])
    project.apply([migrations.AlterField("book", "shelf", models.CharField(max_length=99, default="100%"))])
    project.model().objects.filter(pk=2).update(borrower=2)
    assert ann.poll() == [-2, 1, 3, 4, 5]
    assert tracker_for("default").health(layout_of(project.model(), connection)) is Health.OK


def test_rule_comes_back_from_a_migration_as_it_was():
    rule = Rule("crew__user", when=Q(role__in=["a", uuid.UUID(int=1)]) & ~Q(boat=models.F("crew__boat")))
    source, imports = MigrationWriter.serialize(position(writers=[rule, "owner"]))
    names = {}
    exec("\n".join([*imports, f"field = {source}"]), names)
    assert names["field"].writers == [rule, "owner"]
