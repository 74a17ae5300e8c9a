"""What one user can make the server store, or hold for a response."""

import pytest

from django_fieldspace.contrib.gpodder.events import EventRange
from django_fieldspace.contrib.gpodder.models import Client, Device, Event, Violation
from tests.support.callers import refusal
from tests.support.gpodder import App, event


def test_an_upload_that_names_5000_devices_stores_nothing(app):
    events = [event(number, device=f"d{number}") for number in range(5000)]
    for response in (app.send(events), app.send_actions(*events)):
        assert "MAX_DEVICES_PER_USER" in refusal(response, 400)["message"]
    assert (Device.objects.count(), Event.objects.count(), Violation.objects.count()) == (0, 0, 0)


def test_known_devices_go_on_past_the_limit(app, other, configure):
    app.upload(*(event(device=name) for name in "abc"))
    configure(MAX_DEVICES_PER_USER=2)
    assert "MAX_DEVICES_PER_USER" in refusal(app.get("/user/ann/device/new/events"), 400)["message"]
    app.upload(event(1, device="a"), event(2))
    assert len(app.device("b")["events"]) == 5
    other.upload(event(device="x"))
    assert other.device("y")["events"]
    refusal(other.send([event(1, device="z")]), 400)


def test_a_full_account_takes_retries_and_no_new_events(app, other, configure):
    configure(MAX_EVENTS_PER_USER=3)
    app.upload(event(0), event(1))
    assert "MAX_EVENTS_PER_USER" in refusal(app.send([event(2), event(3, device="new")]), 400)["message"]
    assert (Event.objects.count(), Device.objects.count()) == (2, 0)
    app.upload(event(1), event(2))
    app.upload(event(2))
    other.upload(event(0))
    Event.objects.filter(episode=event(1)["episode"]).delete()
    app.upload(event(3))


def test_the_number_of_user_agents_is_a_setting(app, configure):
    configure(MAX_AGENTS_PER_USER=2)
    for name in "abcd":
        App("ann", name).send([])
    assert sorted(Client.objects.values_list("name", flat=True)) == ["c", "d"]


def test_a_few_long_events_are_sent_in_pieces(app, configure):
    configure(MAX_INLINE_BYTES=2500)
    sent = [event(number, guid="x" * (5000 if number == 3 else 1000)) for number in range(6)]
    app.upload(*sent)
    assert app.get(f"{app.events}?since=0").status_code == 303
    assert app.since()["events"] == sent
    assert app.get(app.episodes).streaming
    assert len(app.actions()["actions"]) == 6
    assert list(map(len, EventRange.after(Event.objects.first().user, 0).chunks())) == [2, 1, 1, 2]


@pytest.mark.parametrize(("action", "reason"), [("block", ""), ("unblock", "Why.")])
def test_blocking_asks_about_each_client(root, monkeypatch, action, reason):
    keys = [Client.objects.create(name=name, blocked_because=reason).pk for name in ("free", "kept")]
    monkeypatch.setattr(
        "django_fieldspace.contrib.gpodder.admin.ClientAdmin.has_change_permission",
        lambda self, request, obj=None: obj is None or obj.name != "kept",
    )
    response = root.post("/admin/fieldspace_gpodder/client/", {"action": action, "_selected_action": keys})
    assert response.status_code == 403
    assert Client.objects.filter(blocked_because=reason).count() == 2
