"""Run by ``test_unusual_project``, in a process of its own."""

from datetime import UTC, datetime, timedelta

from django.contrib.auth.hashers import make_password
from django.core.management import call_command
from django.test import Client as Browser

from django_fieldspace.contrib.gpodder.models import Client
from tests.contrib.gpodder.unusual.models import Listener
from tests.support.gpodder import FEED, App, body, event


def run():
    call_command("check", fail_level="WARNING")
    call_command("migrate", run_syncdb=True, verbosity=0)
    call_command("makemigrations", "fieldspace_gpodder", check=True, dry_run=True)
    user = Listener.objects.create(email="ann@example.org", password=make_password("secret"))
    application = Client.objects.create(name="Podder")
    app = App("Ann@example.org", key=application.key)
    app.root, app.events, app.episodes = (f"/pods{url}" for url in (app.root, app.events, app.episodes))

    # Both are 01:30 in Chicago.
    sent = [event(timestamp=f"2025-11-02T0{hour}:30:00Z") for hour in (6, 7)]
    app.upload(*sent)
    assert app.device("phone")["events"] == sent
    assert app.device("phone")["events"] == []

    app.actions()
    (browser := Browser()).cookies = app.cookies
    assert len(body(browser.get(app.episodes))["actions"]) == 2

    changes = "/pods/api/2/subscriptions/Ann@example.org/phone.json"
    since = body(browser.post(changes, {"add": [FEED]}, "application/json"))["timestamp"]
    body(browser.post(changes, {"remove": [FEED], "add": [f"{FEED}?2"]}, "application/json"))
    assert body(browser.get(changes, {"since": since}))["remove"] == [FEED]
    assert app.cookies["gpodder_login"]["path"] == "/pods/api/2/"

    assert app.send([]).status_code == 400
    [report] = body(app.get("/pods/gpodder/client"))["reports"]
    assert abs(datetime.fromisoformat(report["time"]) - datetime.now(UTC)) < timedelta(minutes=30)

    browser.force_login(user)
    for page in ("event/?q=ann", "device/?q=ann", "subscription/?q=ann", "violation/?q=ann"):
        assert "ann@example.org</t" in browser.get(f"/admin/fieldspace_gpodder/{page}").text
    assert "Uploaded an empty list" in browser.get(f"/admin/fieldspace_gpodder/client/{application.pk}/change/").text
    call_command("migrate", "fieldspace_gpodder", "zero", verbosity=0)
    print("finished")
