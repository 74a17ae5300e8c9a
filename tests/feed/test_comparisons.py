"""Keys and scopes compare as their columns do."""

import datetime
from types import SimpleNamespace

import pytest
from django.db import connection

from django_fieldspace import feed
from django_fieldspace.backends import comparison_of, forget_comparisons
from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.feed import Audience, Feed, ResyncRequired
from django_fieldspace.feed.activity import audiences_changed
from django_fieldspace.testing import Replica
from tests.comparing.models import Contact
from tests.support.callers import ids
from tests.support.stamping import MODES, stamping
from tests.testapp.api import viewset_for
from tests.testapp.models import Tag, Task

pytestmark = pytest.mark.django_db

NOW = datetime.timedelta(0)
ICU = "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
COLUMNS = {
    "collation": (ICU, "varchar(8) COLLATE blind"),
    "citext": ("SELECT 1", "citext"),
    "padded": ("SELECT 1", "char(8)"),
}
IGNORING_CASE = [
    pytest.param("nocase", marks=pytest.mark.sqlite),
    *(pytest.param(kind, marks=pytest.mark.postgresql) for kind in ("collation", "citext")),
]


@pytest.fixture(scope="module", autouse=True)
def citext(django_db_setup, django_db_blocker):
    """Committed, because the connection's prepared statements outlive each test's rollback."""
    if connection.vendor == "postgresql":
        with django_db_blocker.unblock():
            tracker_for("default").execute("CREATE EXTENSION IF NOT EXISTS citext")


@pytest.fixture(params=MODES)
def mode(request, db):
    with stamping(request.param, Contact):
        yield


@pytest.fixture(params=[*IGNORING_CASE, pytest.param("padded", marks=pytest.mark.postgresql)])
def account(request, mode):
    """Two spellings of one scope: as rows are written, and as the reader has it."""
    if request.param in COLUMNS:
        preparation, column_type = COLUMNS[request.param]
        tracker = tracker_for("default")
        layout = layout_of(Contact, connection)
        tracker.drop(layout.prefix)
        tracker.execute(preparation)
        for name, _ in tracker.fetch("SELECT indexname, 1 FROM pg_indexes WHERE indexname ~ '^comparing.*_like$'"):
            tracker.execute(f"DROP INDEX {name}")
        for column in ("handle", "account"):
            tracker.execute(f"ALTER TABLE comparing_contact ALTER {column} TYPE {column_type}")
        tracker.create(layout)
    forget_comparisons()
    yield SimpleNamespace(written="Ann@x", asked="Ann@x " if request.param == "padded" else "ann@x")
    forget_comparisons()


@pytest.fixture
def url(mount, account):
    scopes = {"ann": [account.asked], "bob": ["bob@x"]}
    return mount(viewset_for(Contact, ["account"], get_scopes=lambda view: scopes[view.request.user.username]))


def test_row_and_its_tombstone_both_arrive(ann, bob, url, account):
    replica = Replica(ann, url, {"_limit": 1})
    strangers_etag = bob.get(url)["ETag"]
    replica.poll()
    for handle in "abc":
        Contact.objects.create(handle=handle, account=account.written)
    assert len(replica.poll()) == 3
    Contact.objects.filter(pk="a").delete()
    Contact.objects.filter(pk="b").update(account="other")
    assert [record["deleted"] for record in replica.poll()] == [True, True]
    replica.assert_exact()
    assert (len(replica.records), replica.resyncs) == (1, 0)
    assert bob.get(url)["ETag"] == strangers_etag


def test_record_that_left_under_two_spellings_has_one_tombstone(account):
    Contact.objects.create(handle="a", account=account.written)
    Contact.objects.update(account=account.asked)
    source = Feed(Contact, Audience([account.asked]))
    assert [change.deleted for change in source.changes().changes] == [False]
    Contact.objects.all().delete()
    assert [change.deleted for change in source.changes().changes] == [True]


def test_purge_horizon_holds_for_another_spelling(account):
    Contact.objects.create(handle="a", account=account.written)
    source = Feed(Contact, Audience([account.asked]))
    cursor = source.changes().cursor
    Contact.objects.all().delete()
    assert feed.purge(Contact, NOW) == 1
    with pytest.raises(ResyncRequired, match="purged"):
        source.changes(cursor)


def test_hub_is_told_of_the_spelling_that_a_stream_follows(account):
    source = Feed(Contact, Audience([account.asked]))
    followed = {*source.visibility.audiences, "scope:bob@x"}
    for write in (lambda: Contact.objects.create(handle="a", account=account.written), Contact.objects.all().delete):
        before = source.head().clock
        write()
        changed = audiences_changed(Contact, "default", before, source.head().clock, followed)
        assert changed & followed == set(source.visibility.audiences)


def test_writes_agree_with_the_database_about_the_scope(ann, bob, url, account):
    record = ann.create(url, id="a", account=account.written)
    assert ann.send("PATCH", f"{url}/a", {"account": account.asked}).status_code == 200
    assert ann.send("PATCH", f"{url}/a", {"account": "Bob@x"}).status_code == 403
    assert bob.get(f"{url}/a").status_code == 404
    tombstone = ann.send("DELETE", f"{url}/a").json()["data"]
    assert ann.data(f"{url}?_since={record['last_modified']}") == [tombstone]
    assert tombstone["id"] == record["id"]


@pytest.mark.parametrize("account", IGNORING_CASE, indirect=True)
def test_key_whose_spelling_changes_leaves_owners_and_guests_exact(ann, bob, url, account):
    shared = {"account": account.written, "sync_permissions": {"read": [f"user:{bob.user.pk}"]}}
    replicas = [Replica(caller, url, {"_limit": 1}) for caller in (ann, bob)]

    def expect(*handles):
        for replica in replicas:
            replica.assert_exact()
            assert (tuple(replica.records), replica.resyncs) == (handles, 0)

    Contact.objects.create(handle="Kim", **shared)
    expect("Kim")
    Contact.objects.update(handle="kim")
    expect("kim")
    Contact.objects.all().delete()
    Contact.objects.create(handle="KIM", **shared)
    expect("KIM")
    Contact.objects.all().delete()
    expect()
    assert sorted(ids(ann.everything(f"{url}?_since=0&id=kim&sort=id&_limit=1"))) == ["KIM", "Kim", "kim"]


@pytest.mark.parametrize("account", IGNORING_CASE, indirect=True)
def test_purge_does_not_take_another_spelling_for_the_record_come_back(account):
    Contact.objects.create(handle="Kim", account=account.written)
    source = Feed(Contact, Audience([account.written]))
    cursor = source.changes().cursor
    Contact.objects.update(handle="kim")
    feed.purge(Contact, NOW)
    with pytest.raises(ResyncRequired):
        source.changes(cursor)


def test_ordinary_columns_compare_letter_for_letter():
    assert comparison_of(Tag._meta.pk, "default") is None
    Task.objects.create(team="A").delete()
    source = Feed(Task, Audience(["a"]))
    assert (source.changes().changes, source.visibility.includes("A")) == ([], False)


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_page_is_not_cut_between_a_new_key_and_the_old_ones_tombstone(limit):
    Tag.objects.bulk_create(Tag(code=code) for code in "abc")
    source = Feed(Tag)
    page = source.changes()
    for code in "abc":
        Tag.objects.filter(pk=code).update(code=code * 2)
    held = set("abc")
    while True:
        page = source.changes(page.cursor, limit=limit)
        assert len(page.changes) <= max(limit, 2)
        held = {change.id for change in page.changes} ^ held
        if not page.has_more:
            break
    assert held == {"aa", "bb", "cc"}
