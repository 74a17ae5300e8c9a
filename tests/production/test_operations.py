import pytest
from django.db import connection

from django_fieldspace.backends.layout import prefix_for
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.checks.database import check_deployment
from tests.support.callers import Caller, refusal
from tests.testapp.models import Folder

pytestmark = pytest.mark.django_db(databases=["default", "other"])
OVERVIEW = "/admin/django_fieldspace/clock/"


def test_overview_and_health_show_missing_triggers(root):
    Folder.objects.create()
    statuses = {status.model: status for status, _ in root.get(OVERVIEW).context["rows"]}
    assert (statuses["testapp.folder"].live_rows, "run migrate" in root.get(OVERVIEW).text) == (1, False)
    assert (Caller().get("/api/health").status_code, OVERVIEW in root.get("/admin/").text) == (200, True)
    tracker_for("default").drop(prefix_for("testapp.folder"))
    assert "missing: run migrate" in root.get(OVERVIEW).text
    assert refusal(Caller().get("/api/health"), 503)["details"] == {"database": True, "triggers": False}


def test_overview_needs_its_permission(ann):
    ann.user.is_staff = True
    ann.user.save()
    assert ann.get(OVERVIEW).status_code == 403


def test_deployment_warnings(settings):
    database = "W401" if connection.vendor == "sqlite" else "W402"
    settings.FIELDSPACE = {"CACHE_CONTROL": "public, max-age=5"}
    assert [message.id[-4:] for message in check_deployment()] == [database, database, "W403", "W404"]
    settings.FIELDSPACE = {"PROVIDER_ID": "com.example.real"}
    assert [message.id[-4:] for message in check_deployment()] == [database, database]
