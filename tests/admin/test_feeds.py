"""The Feeds page, with purge and resync."""

import pytest
from django.contrib.admin.models import LogEntry
from django.db import OperationalError, connection

from django_fieldspace import feed
from django_fieldspace.admin.model_admin import as_time
from django_fieldspace.backends.layout import prefix_for
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.testing import Replica
from tests.admin.sites import staff
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db(databases=["default", "other"])
FEEDS = "/admin/django_fieldspace/clock/"
PURGE = f"{FEEDS}testapp.note/purge/"
RESYNC = f"{FEEDS}testapp.note/resync/"


@pytest.fixture
def replica(root):
    """A client that has yet to hear of one deletion."""
    gone = Note.objects.create(owner=root.user)
    Note.objects.create(owner=root.user)
    replica = Replica(root, "/api/notes")
    replica.poll()
    gone.delete()
    return replica


def table(page):
    return page.text.partition('class="fieldspace-table"')[2].partition("</table>")[0]


def test_models_have_their_verbose_names_and_link_to_lists_that_may_be_viewed(ann, replica):
    page = staff(ann, "view_clock", "view_statesection").get(FEEDS)
    assert '<a href="/admin/django_fieldspace/statesection/">State sections</a>' in table(page)
    assert "Notes" in table(page)
    assert "/admin/testapp/" not in table(page)
    assert as_time(feed.status(Note).head) in table(page)


def test_findings_of_the_database_checks_are_shown_and_stop_the_actions(root, settings):
    assert "W203" not in root.get(FEEDS).text
    tracker_for("default").drop(prefix_for("testapp.note"))
    page = root.get(FEEDS)
    assert "fieldspace.W203</strong> Notes: The triggers" in page.text
    assert PURGE not in page.text
    assert "migrate” first" in root.post(RESYNC, follow=True).text
    settings.SILENCED_SYSTEM_CHECKS = ["fieldspace.W203"]
    assert "W203" not in root.get(FEEDS).text


def test_purge_counts_first_and_removes_only_what_is_old_enough(root, replica):
    assert "Yes, purge" not in root.get(PURGE).text
    assert "remove 0 tombstones of 1" in root.get(PURGE, {"days": 90}).text
    assert "remove 1 tombstone of 1" in root.get(PURGE, {"days": 0}).text
    root.post(PURGE, {"days": 90})
    assert feed.status(Note).tombstones == 1
    assert "Notes: purged 1 tombstone." in root.post(PURGE, {"days": 0}, follow=True).text
    assert (feed.status(Note).tombstones, Note.all_objects.count()) == (0, 2)
    replica.poll()
    assert (replica.resyncs, len(replica.records)) == (1, 1)
    assert LogEntry.objects.latest("pk").change_message == "Purged tombstones older than 0 days: 1."
    assert "testapp.note" in root.get("/admin/").text


@pytest.mark.parametrize("days", ["", "-1", "1.5", "soon", "9" * 30])
def test_purge_refuses_a_bad_age(root, replica, days):
    assert list(root.post(PURGE, {"days": days}).context["form"].errors) == ["days"]
    assert feed.status(Note).tombstones == 1


def test_resync_asks_first(root, replica):
    assert "Yes, resync" in root.get(RESYNC).text
    replica.poll()
    assert replica.resyncs == 0
    root.post(RESYNC)
    replica.poll()
    assert (replica.resyncs, len(replica.records), LogEntry.objects.count()) == (1, 1, 1)


@pytest.mark.parametrize(("permission", "allowed", "other"), [("purge", PURGE, RESYNC), ("resync", RESYNC, PURGE)])
def test_each_action_has_a_permission_of_its_own(ann, replica, permission, allowed, other):
    assert staff(ann, f"{permission}_clock").post(allowed, {"days": 0}).status_code == 403
    page = staff(ann, "view_clock", f"{permission}_clock").get(FEEDS)
    assert (allowed in page.text, other in page.text) == (True, False)
    assert ann.get(other).status_code == ann.post(other, {"days": 0}).status_code == 403
    replica.poll()
    assert replica.resyncs == 0
    assert ann.post(allowed, {"days": 0}).status_code == 302


@pytest.mark.parametrize("label", ["auth.user", "testapp.noteproxy", "nothing"])
def test_only_a_feed_can_be_chosen(root, label):
    assert root.post(f"{FEEDS}{label}/resync/").status_code == 404


def test_refusal_by_the_database_is_a_message(root, replica):
    def refuse(execute, sql, *arguments):
        if sql.startswith('DELETE FROM "fieldspace_tombstone"'):
            raise OperationalError("disk full")
        return execute(sql, *arguments)

    with connection.execute_wrapper(refuse):
        assert "The database refused: disk full" in root.post(PURGE, {"days": 0}, follow=True).text
    assert (feed.status(Note).tombstones, LogEntry.objects.count()) == (1, 0)


def test_stamp_beyond_the_calendar_is_shown_as_a_number():
    assert as_time(10**15) == "1000000000000000"
