"""Real `migrate` runs, over migrations that each test supplies."""

import itertools
import sys

import pytest
from django.core.management import CommandError, call_command
from django.db import connection, migrations, models
from django.db.migrations.loader import MigrationLoader

from django_fieldspace.backends.base import Health
from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.checks import database
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed, ResyncRequired
from django_fieldspace.models import SyncModel, UniqueAmongLive
from django_fieldspace.models.fields import PositionField
from tests.support.stamping import altered, sql
from tests.testapp.models import Folder

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.slow]

SYNC_FIELDS = [(field.name, field.clone()) for field in SyncModel._meta.fields]
BOOK_FIELDS = [
    ("id", models.AutoField(primary_key=True)),
    ("title", models.CharField(max_length=20, default="")),
    ("shelf", models.CharField(max_length=20, default="a")),
    ("pages", models.IntegerField(null=True)),
    ("topics", models.ManyToManyField("migrating.Topic")),
]
TOPIC = migrations.CreateModel("Topic", [("id", models.AutoField(primary_key=True)), *SYNC_FIELDS])


def scoped_by(name):
    return PositionField(default=0, db_default=0, editable=False, serialize=False, scope=name)


INITIAL = [
    TOPIC,
    migrations.CreateModel(
        "Book", list(dict([*BOOK_FIELDS, *SYNC_FIELDS, ("sync_position", scoped_by("shelf"))]).items())
    ),
]
packages = itertools.count()


class Project:
    def __init__(self, folder, settings, monkeypatch):
        self.package, self.count, self.apps = f"steps_{next(packages)}", 0, {}
        self.folder = folder / self.package
        self.folder.mkdir()
        (self.folder / "__init__.py").write_text("STEPS = {}")
        monkeypatch.syspath_prepend(folder)
        settings.MIGRATION_MODULES = {**settings.MIGRATION_MODULES, "migrating": self.package}

    def add(self, operations, atomic=True):
        self.count += 1
        dependencies = [("migrating", f"{self.count - 1:04}")] if self.count > 1 else []
        module = f"{self.package}.{self.count:04}"
        sys.modules[module] = type(sys)(module)
        body = {"operations": operations, "dependencies": dependencies, "atomic": atomic}
        sys.modules[module].Migration = type("Migration", (migrations.Migration,), body)
        (self.folder / f"{self.count:04}.py").touch()

    def migrate(self, target=None, **options):
        self.at = target or f"{self.count:04}"
        call_command("migrate", "migrating", self.at, verbosity=0, **options)

    def apply(self, operations, atomic=True):
        self.add(operations, atomic)
        self.migrate()

    def model(self, name="Book"):
        if self.at not in self.apps:
            self.apps[self.at] = MigrationLoader(connection).project_state(("migrating", self.at)).apps
        return self.apps[self.at].get_model("migrating", name)

    def changes(self, after=0, name="Book"):
        return Feed(self.model(name), Audience(ALL_SCOPES)).changes(after)


@pytest.fixture
def empty(tmp_path, settings, monkeypatch):
    project = Project(tmp_path, settings, monkeypatch)
    bystanders = other_apps_clocks()
    yield project
    project.migrate("zero")
    assert not [name for name in installed_names() if "migrating" in name]
    assert other_apps_clocks().items() >= bystanders.items()


def other_apps_clocks():
    clocks = sql("SELECT model, head, floor FROM fieldspace_clock")
    return {label: (head, floor) for label, head, floor in clocks if not label.startswith("migrating.")}


@pytest.fixture
def project(empty):
    empty.apply(INITIAL)
    empty.model().objects.bulk_create(empty.model()(title=title) for title in ("one", "two"))
    return empty


def installed_names():
    with connection.cursor() as cursor:
        if connection.vendor == "sqlite":
            cursor.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'")
        else:
            cursor.execute("SELECT tgname FROM pg_trigger UNION SELECT proname FROM pg_proc")
        return [name for (name,) in cursor.fetchall() if name.startswith("fieldspace_")]


def assert_tracked(project, name="Book"):
    model, cursor = project.model(name), project.changes(name=name).cursor
    book = model.objects.create()
    assert [change.id for change in project.changes(cursor, name).changes] == [book.pk]
    for write in ("raw update", "link", "delete"):
        cursor = project.changes(name=name).cursor
        if write == "raw update":
            with connection.cursor() as raw:
                raw.execute(f'UPDATE "{model._meta.db_table}" SET deleted = FALSE WHERE id = {book.pk}')
        elif write == "link" and model._meta.many_to_many:
            field = model._meta.many_to_many[0]
            getattr(book, field.name).add(field.related_model.objects.create())
        elif write == "delete":
            model.objects.filter(pk=book.pk).delete()
        else:
            continue
        [change] = project.changes(cursor, name).changes
        assert (change.id, change.deleted) == (book.pk, write == "delete")


# Each operation, and what it costs a client: nothing, every row again, or a resync.
OPERATIONS = {
    "AlterField": (migrations.AlterField("book", "title", models.CharField(max_length=99, default="")), "nothing"),
    "AlterField on the scope": (migrations.AlterField("book", "shelf", models.CharField(max_length=99)), "nothing"),
    "AlterField on the key": (migrations.AlterField("book", "id", models.BigAutoField(primary_key=True)), "nothing"),
    "AlterField on a linked key": (
        migrations.AlterField("topic", "id", models.BigAutoField(primary_key=True)),
        "nothing",
    ),
    "AlterField that fills nulls": (migrations.AlterField("book", "pages", models.IntegerField(default=1)), "rows"),
    "AddField": (migrations.AddField("book", "year", models.IntegerField(default=1990)), "rows"),
    "AddField many-to-many": (migrations.AddField("book", "sequels", models.ManyToManyField("migrating.Book")), "rows"),
    "RemoveField": (migrations.RemoveField("book", "pages"), "rows"),
    "RemoveField many-to-many": (migrations.RemoveField("book", "topics"), "rows"),
    "RenameField": (migrations.RenameField("book", "title", "name"), "rows"),
    "RenameField many-to-many": (migrations.RenameField("book", "topics", "subjects"), "rows"),
    "RenameModel of a linked model": (migrations.RenameModel("Topic", "Subject"), "nothing"),
    "AlterModelTable": (migrations.AlterModelTable("book", "Books"), "nothing"),
    "AddIndex": (migrations.AddIndex("book", models.Index(fields=["title"], name="by_title")), "nothing"),
    "AddConstraint": (migrations.AddConstraint("book", UniqueAmongLive(fields=["pages"], name="one")), "nothing"),
    "another model": (migrations.CreateModel("Other", [("id", models.AutoField(primary_key=True))]), "nothing"),
    "RunPython that writes nothing": (migrations.RunPython(*[migrations.RunPython.noop] * 2), "nothing"),
    "another scope": (migrations.AlterField("book", "sync_position", scoped_by("title")), "resync"),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_triggers_survive_in_both_directions(project, name):
    operation, cost = OPERATIONS[name]
    project.add([operation], atomic=len(name) % 2 == 0)
    bystander = Feed(Folder).changes().cursor
    for target in ("0002", "0001"):
        cursor = project.changes().cursor
        stamps = dict(project.model().objects.values_list("pk", "last_modified"))
        project.migrate(target)
        if cost == "resync":
            with pytest.raises(ResyncRequired):
                project.changes(cursor)
        else:
            sent = {change.id: change.last_modified for change in project.changes(cursor).changes}
            assert set(sent) == (set(stamps) if cost == "rows" else set())
            assert "nulls" in name or sent.items() <= stamps.items()
        assert_tracked(project)
    assert Feed(Folder).changes(bystander).cursor == bystander


def test_renamed_model_keeps_its_cursors_and_tombstones(project):
    project.add([migrations.RenameModel("Book", "Volume")])
    for target, old, new in (("0002", "Book", "Volume"), ("0001", "Volume", "Book")):
        cursor, doomed = project.changes(name=old).cursor, project.model(old).objects.first()
        project.model(old).objects.filter(pk=doomed.pk).delete()
        project.migrate(target)
        assert [(change.id, change.deleted) for change in project.changes(cursor, new).changes] == [(doomed.pk, True)]
        assert_tracked(project, new)


@pytest.mark.parametrize("atomic", [True, False])
def test_run_python_between_two_schema_changes_reaches_clients(project, atomic):
    def edit(apps, schema_editor):
        books = apps.get_model("migrating", "Book").objects
        books.filter(title="one").update(title="edited")
        books.filter(title="two").delete()

    cursor = project.changes().cursor
    widen = [migrations.AlterField("book", "shelf", models.CharField(max_length=n, default="")) for n in (30, 40)]
    steps = [widen[0], migrations.RunPython(edit, migrations.RunPython.noop), widen[1]]
    project.apply([*steps, migrations.RenameModel("Book", "Volume")], atomic)
    changes = project.changes(cursor, "Volume").changes
    assert {change.row and change.row.title for change in changes} == {"edited", None}


def test_failed_migration_leaves_the_triggers_in_place(project):
    def fail(apps, schema_editor):
        raise ZeroDivisionError

    project.add([OPERATIONS["AlterField on the scope"][0], migrations.RunPython(fail, migrations.RunPython.noop)])
    with pytest.raises(ZeroDivisionError):
        project.migrate()
    project.at = "0001"
    assert_tracked(project)


def test_many_rows_with_new_columns_are_resynced_rather_than_rewritten(project, settings):
    settings.FIELDSPACE = {"MIGRATION_RESEND_ROWS": 1}
    cursor = project.changes().cursor
    project.apply([OPERATIONS["AddField"][0]])
    with pytest.raises(ResyncRequired):
        project.changes(cursor)
    assert len(project.changes().changes) == 2


def test_adoption_stamps_the_rows_that_are_there(empty, monkeypatch):
    monkeypatch.setattr("django_fieldspace.tracking.installation.BATCH", 7)
    empty.apply([TOPIC, migrations.CreateModel("Book", BOOK_FIELDS)])
    empty.model().objects.bulk_create(empty.model()() for _ in range(30))
    empty.apply([migrations.AddField("book", name, field) for name, field in SYNC_FIELDS])
    changes = empty.changes(1).changes
    assert len({change.last_modified for change in changes}) == 30
    assert min(change.last_modified for change in changes) > 1_700_000_000_000
    assert_tracked(empty)

    cursor = empty.changes().cursor
    empty.migrate("0001")
    empty.model().objects.filter(pk=changes[0].id).delete()
    empty.migrate("0002")
    with pytest.raises(ResyncRequired):
        empty.changes(cursor)


def test_migrate_mends_dropped_triggers_and_resets_the_clients(project):
    cursor = project.changes().cursor
    [name] = [
        name for name in installed_names() if "book" in name and name.endswith("_delete") and name.count("_") == 4
    ]
    with connection.cursor() as raw:
        raw.execute(f"DROP TRIGGER {name}" + (" ON migrating_book" if connection.vendor == "postgresql" else ""))
    project.apply([OPERATIONS["AlterField"][0]])
    with pytest.raises(ResyncRequired):
        project.changes(cursor)
    assert_tracked(project)


def test_migrate_replaces_triggers_of_another_version_at_no_cost(project, monkeypatch):
    from django_fieldspace.backends.base import Tracker
    from django_fieldspace.feed import status

    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "version", lambda self, layout: "version earlier")
        project.migrate()
    cursor = project.changes().cursor
    assert status(project.model()).triggers == "outdated"
    project.migrate()
    assert status(project.model()).triggers == "ok"
    assert project.changes(cursor).changes == []


def test_separate_database_and_state(project):
    operation = OPERATIONS["AlterField on the scope"][0]
    cursor = project.changes().cursor
    project.apply([migrations.SeparateDatabaseAndState([operation], [operation])])
    assert project.changes(cursor).changes == []
    assert_tracked(project)


@pytest.mark.postgresql
def test_index_can_be_added_concurrently(project):
    from django.contrib.postgres.operations import AddIndexConcurrently

    project.apply([AddIndexConcurrently("book", models.Index(fields=["title"], name="by_title"))], atomic=False)
    assert_tracked(project)


SEARCH_INDEX = [
    "CREATE VIRTUAL TABLE search USING fts5(title, content='migrating_book', content_rowid='id')",
    "INSERT INTO search (search) VALUES ('rebuild')",
    """CREATE TRIGGER search_insert AFTER INSERT ON migrating_book BEGIN
        INSERT INTO search (rowid, title) VALUES (NEW.id, NEW.title); END""",
    """CREATE TRIGGER search_delete AFTER DELETE ON migrating_book BEGIN
        INSERT INTO search (search, rowid, title) VALUES ('delete', OLD.id, OLD.title); END""",
    """CREATE TRIGGER search_update AFTER UPDATE ON migrating_book BEGIN
        INSERT INTO search (search, rowid, title) VALUES ('delete', OLD.id, OLD.title);
        INSERT INTO search (rowid, title) VALUES (NEW.id, NEW.title); END""",
]


@pytest.mark.sqlite
@pytest.mark.parametrize("made", ["before ours", "after ours"])
def test_full_text_index_and_the_order_of_its_triggers_survive_migrations(empty, made):
    undo = [*(f"DROP TRIGGER search_{event}" for event in ("insert", "delete", "update")), "DROP TABLE search"]
    index = migrations.RunSQL(SEARCH_INDEX, undo)
    later = [[OPERATIONS[name][0]] for name in ("another model", "AddIndex", "RenameModel of a linked model")]
    steps = [[*INITIAL, index]] if made == "before ours" else [INITIAL, [index]]
    fetch = tracker_for("default").fetch
    for operations in [*steps, *later]:
        empty.apply(operations)
        if operations is INITIAL:
            continue
        books = empty.model().objects
        book = books.create(title="draft")
        books.filter(pk=book.pk).update(title=f"final{book.pk}")
        fetch("INSERT INTO search (search, rank) VALUES ('integrity-check', 1)")
        assert fetch(f"SELECT rowid FROM search('draft OR final{book.pk}')") == [(book.pk,)]
        own = fetch("SELECT name FROM sqlite_master WHERE type = 'trigger' AND name LIKE 'search%' ORDER BY rowid")
        assert own == [("search_insert",), ("search_delete",), ("search_update",)]


def on(vendor, *values):
    return pytest.param(*values, marks=getattr(pytest.mark, vendor))


ALTER = "ALTER TABLE migrating_book"
# What a project's own SQL does, and what it costs a client.
OWN_SQL = [
    (["CREATE INDEX by_pages ON migrating_book (pages)"], "nothing"),
    ([f"{ALTER} DROP COLUMN pages", f"{ALTER} ADD COLUMN pages integer DEFAULT 700"], "rows"),
    (
        [
            f"{ALTER} RENAME COLUMN shelf TO spare",
            f"{ALTER} RENAME COLUMN title TO shelf",
            f"{ALTER} RENAME COLUMN spare TO title",
        ],
        "resync",
    ),
    on("postgresql", [f"{ALTER} ALTER pages TYPE integer USING coalesce(pages, 7) * 100"], "rows"),
    on("postgresql", [f"{ALTER} ALTER title TYPE varchar(50)", f"{ALTER} ADD spare integer"], "nothing"),
    on(
        "postgresql",
        [f"{ALTER} DISABLE TRIGGER USER", "UPDATE migrating_book SET pages = 1", f"{ALTER} ENABLE TRIGGER USER"],
        "resync",
    ),
]


def run_python(statements):
    def run(apps, schema_editor):
        for statement in statements:
            schema_editor.execute(statement)

    return migrations.RunPython(run, migrations.RunPython.noop)


@pytest.mark.parametrize(("statements", "cost"), OWN_SQL)
@pytest.mark.parametrize("operation", [lambda sql: migrations.RunSQL(sql, ""), run_python], ids=["SQL", "Python"])
def test_rows_changed_by_sql_that_fires_no_trigger_reach_clients(project, operation, statements, cost):
    cursor = project.changes().cursor
    project.apply([operation(statements)])
    if cost == "resync":
        with pytest.raises(ResyncRequired):
            project.changes(cursor)
    else:
        assert len(project.changes(cursor).changes) == {"rows": 2, "nothing": 0}[cost]
    assert_tracked(project)


def test_table_swapped_for_a_copy_is_tracked_and_its_clients_resync(empty):
    fields = [("id", models.IntegerField(primary_key=True)), *SYNC_FIELDS]
    empty.apply([migrations.CreateModel("Book", fields)])
    empty.model().objects.create(id=1)
    cursor = empty.changes().cursor
    swap = [
        "CREATE TABLE copy AS SELECT * FROM migrating_book WHERE FALSE",
        f"{ALTER} RENAME TO retired",
        "ALTER TABLE copy RENAME TO migrating_book",
    ]
    empty.apply([migrations.RunSQL(swap, "DROP TABLE retired")])
    with pytest.raises(ResyncRequired):
        empty.changes(cursor)
    cursor = empty.changes().cursor
    empty.model().objects.create(id=2)
    assert [change.id for change in empty.changes(cursor).changes] == [2]


def test_table_renamed_by_sql_with_its_state_costs_nothing(project):
    rename = migrations.RunSQL(f"{ALTER} RENAME TO books", "ALTER TABLE books RENAME TO migrating_book")
    links = migrations.RunSQL(
        "ALTER TABLE migrating_book_topics RENAME TO books_topics",
        "ALTER TABLE books_topics RENAME TO migrating_book_topics",
    )
    cursor = project.changes().cursor
    project.apply([migrations.SeparateDatabaseAndState([rename, links], [migrations.AlterModelTable("book", "books")])])
    assert project.changes(cursor).changes == []
    assert_tracked(project)


@pytest.mark.sqlite
def test_scope_that_comes_to_ignore_case_resyncs(project):
    cursor = project.changes().cursor
    blind = models.CharField(max_length=20, default="a", db_collation="NOCASE")
    project.apply([migrations.AlterField("book", "shelf", blind)])
    with pytest.raises(ResyncRequired):
        project.changes(cursor)


def test_order_of_many_to_many_fields_does_not_outdate_the_triggers(project):
    project.apply([migrations.AddField("book", "authors", models.ManyToManyField("migrating.Topic", related_name="+"))])
    model = project.model()
    model._meta.local_many_to_many.reverse()
    assert tracker_for("default").health(layout_of(model, connection)) is Health.OK


@pytest.mark.postgresql
def test_trigger_that_copies_whole_rows_is_found_before_the_first_migration_and_named_in_it(empty, monkeypatch):
    empty.apply([migrations.CreateModel("Book", BOOK_FIELDS[:2])])
    empty.model().objects.create()
    copying = """CREATE TABLE book_log (LIKE migrating_book);
        CREATE FUNCTION copy_book() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN INSERT INTO book_log SELECT NEW.*; RETURN NULL; END $$;
        CREATE TRIGGER copy_book AFTER UPDATE ON migrating_book FOR EACH ROW EXECUTE FUNCTION copy_book()"""
    with altered(copying, "DROP FUNCTION copy_book CASCADE; DROP TABLE book_log"):
        empty.add([migrations.AddField("book", name, field) for name, field in SYNC_FIELDS])
        monkeypatch.setattr(database, "apps", MigrationLoader(connection).project_state(("migrating", "0002")).apps)
        found = [item for item in database.check_triggers(["default"]) if item.obj._meta.app_label == "migrating"]
        assert [message.id for message in found] == ["fieldspace.W210"]
        with pytest.raises(CommandError, match=r"more expressions.*W210.*the trigger copy_book.*name its columns"):
            empty.migrate()
    empty.migrate()
    assert len(empty.changes().changes) == 1
