"""Adopting, changing and dropping a sync_key, with the operations that makemigrations finds."""

import pytest
from django.db import migrations, models
from django.db.migrations.autodetector import MigrationAutodetector
from django.db.migrations.graph import MigrationGraph
from django.db.migrations.questioner import MigrationQuestioner
from django.db.migrations.state import ModelState, ProjectState

from django_fieldspace.feed import Audience, Feed, ResyncRequired
from django_fieldspace.models import ShareableMixin
from django_fieldspace.models.fields import PositionField
from django_fieldspace.models.tables import Tombstone
from tests.keys.models import Cover, Label
from tests.tracking.test_migrations import SYNC_FIELDS, empty  # noqa: F401

pytestmark = pytest.mark.slow

READER = Audience([], principals=["user:1"])


def keyed_by(name):
    return PositionField(default=0, db_default=0, editable=False, serialize=False, key=name)


def test_makemigrations_sees_the_key_and_nothing_on_other_models():
    before = ProjectState()
    before.add_model(ModelState.from_model(Label))
    after = before.clone()
    before.models["keys", "label"].fields["sync_position"] = keyed_by(None)
    detector = MigrationAutodetector(before, after, MigrationQuestioner(specified_apps={"keys"}))
    [migration] = detector.changes(MigrationGraph())["keys"]
    [operation] = migration.operations
    assert (operation.name, operation.field.deconstruct()[3]["key"]) == ("sync_position", "slug")
    assert "key" not in Cover._meta.get_field("sync_position").deconstruct()[3]


@pytest.fixture
def project(transactional_db, empty):  # noqa: F811
    common = [("id", models.AutoField(primary_key=True)), *SYNC_FIELDS]
    topic = [
        ("slug", models.CharField(max_length=9, unique=True)),
        ("alias", models.CharField(max_length=9, unique=True)),
        ("sync_permissions", ShareableMixin._meta.get_field("sync_permissions").clone()),
    ]
    book = [("topic", models.ForeignKey("migrating.Topic", models.CASCADE))]
    empty.apply([migrations.CreateModel("Topic", common + topic), migrations.CreateModel("Book", common + book)])
    topics = empty.model("Topic").objects
    for key, slug in enumerate("ab", 1):
        topics.create(pk=key, slug=slug, alias=slug.upper(), sync_permissions={"read": ["user:1"]})
    empty.model().objects.create(pk=1, topic_id=1)
    topics.filter(slug="b").delete()
    return empty


def shared(project, after=0):
    return Feed(project.model("Topic"), READER).changes(after)


def test_each_change_of_key_resyncs_its_clients_and_resends_the_records_that_refer_to_it(project):
    steps = [("slug", "a"), ("alias", "A"), (None, 1), ("backwards", "A")]
    for name, record_id in steps:
        cursor = shared(project).cursor
        books = project.changes()
        if name == "backwards":
            project.migrate("0003")
        else:
            project.apply([migrations.AlterField("topic", "sync_position", keyed_by(name))])
        with pytest.raises(ResyncRequired):
            shared(project, cursor)
        assert not Tombstone.objects.filter(model="migrating.topic").exists()
        assert [change.id for change in shared(project).changes] == [record_id]
        [resent] = project.changes(books.cursor).changes
        assert resent.last_modified == books.changes[0].last_modified

    cursor = shared(project).cursor
    books = project.changes()
    project.model("Topic").objects.update(alias="Z")
    assert {(change.id, change.deleted) for change in shared(project, cursor).changes} == {("A", True), ("Z", False)}
    assert [change.id for change in project.changes(books.cursor).changes] == [1]


def test_the_key_may_be_declared_before_its_column_is_filled(project):
    def fill(apps, editor):
        apps.get_model("migrating", "Topic").objects.update(number=models.F("id") + 10)

    project.apply(
        [
            migrations.AlterField("topic", "sync_position", keyed_by("number")),
            migrations.AddField("topic", "number", models.IntegerField(null=True)),
            migrations.RunPython(fill, migrations.RunPython.noop),
            migrations.AlterField("topic", "number", models.IntegerField(unique=True)),
        ]
    )
    assert [change.id for change in shared(project).changes] == [11]


def test_widening_the_keys_column_or_renaming_its_model_costs_nothing(project):
    project.apply([migrations.AlterField("topic", "sync_position", keyed_by("slug"))])
    cursor = shared(project).cursor
    project.apply(
        [
            migrations.AlterField("topic", "slug", models.CharField(max_length=90, unique=True)),
            migrations.AlterField("topic", "id", models.BigAutoField(primary_key=True)),
            migrations.RenameModel("Topic", "Subject"),
        ]
    )
    feed = Feed(project.model("Subject"), READER)
    assert feed.changes(cursor).changes == []
    books = project.changes()
    project.model("Subject").objects.update(slug="long" * 9)
    assert {change.id for change in feed.changes(cursor).changes} == {"a", "long" * 9}
    assert [change.id for change in project.changes(books.cursor).changes] == [1]
    project.model("Subject").objects.update(slug="a")  # The fixture narrows the column again.
