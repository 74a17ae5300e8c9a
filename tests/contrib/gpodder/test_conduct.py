import json
from datetime import date, timedelta

import pytest
from django.contrib.auth.models import User

from django_fieldspace.contrib.gpodder import clients
from django_fieldspace.contrib.gpodder.models import Client, Event, Tally, Violation
from tests.support.callers import refusal
from tests.support.gpodder import App, body, event


@pytest.fixture
def key(app, other):
    return Client.objects.create(name="Podder").key


@pytest.fixture
def offend(monkeypatch):
    def offend(days, *shares):
        """On each of the days, each app breaks a rule so many times."""
        for day in days:
            monkeypatch.setattr(clients, "today", lambda day=day: date(2026, 1, 1) + timedelta(day))
            for app, count in shares:
                for _ in range(count):
                    refusal(app.send([]), 400)

    return offend


def is_blocked(app):
    return {200: False, 403: True}[app.get(f"{app.events}?since=0").status_code]


def rules():
    return list(Violation.objects.order_by("pk").values_list("rule", flat=True))


def test_each_broken_rule_is_recorded_once_a_request(app):
    app.send([])
    app.send([event(action="x"), event(action="y")])
    app.post(app.events, "{", "application/json")
    app.get(app.events)
    assert rules() == ["empty_list", "invalid_event", "invalid_event", "missing_since"]
    client = Client.objects.get()
    assert (client.user.username, client.name, client.key, client.tallies.get().count) == ("ann", "Pod/1.0", None, 4)


def test_retries_are_no_violation(app):
    app.upload(event(0, device="phone"), event(1))
    app.upload(event(0, device="phone"), event(1))
    App("ann", "Pod/1.10.2").upload(event(0, device="phone"), event(1), event(2, device="phone"))
    assert (rules(), Client.objects.count()) == ([], 0)


@pytest.mark.parametrize(
    ("agent", "sent", "stored"),
    [
        ("Other/1.0", [event(device="phone")], 1),
        ("Pod/1.0", [event(device="phone"), event(1, device="car")], 2),
        ("Pod/1.0", [event(device="car")], 2),
    ],
    ids=["from another application", "among another device's new events", "under another device's name"],
)
def test_reupload_is_recorded_and_loses_nothing(app, agent, sent, stored):
    app.upload(event(device="phone"))
    App("ann", agent).upload(*sent)
    assert (rules(), Event.objects.count()) == (["reupload"], stored)


def test_application_is_blocked_after_101_violations_on_three_days(key, offend):
    ann, bob = App("ann", key=key), App("bob", key=key)
    offend([0, 3], (ann, 51), (bob, 50))
    offend([6], (ann, 50), (bob, 50))
    assert not is_blocked(ann)
    offend([6], (bob, 1))
    User.objects.create_user("cy", password="secret")
    cy = App("cy", key=key)
    for response in (cy.send([event()]), cy.get(f"{cy.root}/device/a/events"), cy.get(cy.episodes)):
        error = refusal(response, 403)
        assert error["details"] == {"reason": "blocked"}
        assert "more than 100 times a day on 3 of 7 days (2026-01-01, 2026-01-04, 2026-01-07)" in error["message"]
    assert not is_blocked(App("cy", key=Client.objects.create(name="Another").key))


def test_days_outside_the_window_are_forgotten(key, offend, configure):
    configure(VIOLATIONS_PER_DAY=1)
    ann, bob = App("ann", key=key), App("bob", key=key)
    offend([0, 3, 7], (ann, 1), (bob, 1))
    assert not is_blocked(ann)
    assert Tally.objects.count() == 4


def test_one_user_cannot_block_an_application_even_with_a_bystanders_slip(key, offend, configure):
    configure(VIOLATIONS_PER_DAY=4)
    offend(range(4), (App("ann", key=key), 10), (App("bob", key=key), 1))
    assert not is_blocked(App("bob", key=key))


def test_without_a_key_only_that_users_agent_is_blocked(app, other, key, offend, configure):
    configure(VIOLATIONS_PER_DAY=2, VIOLATION_DAYS=2)
    offend(range(2), (app, 3))
    assert is_blocked(app)
    assert not any(map(is_blocked, [other, App("ann", "Other/1.0"), App("ann", key=key)]))


def test_log_is_bounded_and_the_count_is_not(app, configure):
    configure(MAX_REPORTS=2)
    for _ in range(4):
        app.send([])
    app.get(app.events)
    assert (rules(), Tally.objects.get().count) == (["empty_list", "missing_since"], 5)


def test_changing_user_agents_neither_fill_the_table_nor_lift_a_block(app):
    app.send([])
    clients.block(Client.objects.all())
    for number in range(25):
        refusal(App("ann", f"{number}\0" + "x" * 300).send([]), 400)
    assert Client.objects.count() == Violation.objects.count() == 20
    assert is_blocked(app)


def test_keys_holder_sees_status_and_reports_but_nothing_of_the_users(key, client):
    ann = App("ann", "private", key)
    ann.send([event(podcast="private", timestamp="private")])
    ann.send([event(private="private\0")])
    ann.post(ann.events, '{"private\\u0000": 1}', "application/json")
    ann.get(f"{ann.events}?since=private")
    App("bob").send([])
    clients.block(Client.objects.filter(key=key))
    status = body(client.get("/gpodder/client", headers={"X-Client-Key": key}))
    assert (status["name"], status["blocked"], status["reason"]) == ("Podder", True, "An administrator blocked it.")
    assert status["days"] == [{"date": str(clients.today()), "violations": 4, "counted": 4, "over_limit": False}]
    assert [report["rule"] for report in status["reports"]] == ["missing_since", *["invalid_event"] * 3]
    assert "index 0, 'timestamp'" in status["reports"][-1]["detail"]
    assert "private" not in json.dumps(status)
    assert '"ann"' not in json.dumps(status)


def test_wrong_or_missing_key_is_explained(app, client):
    app.send([])
    assert refusal(App("ann", key="wrong").send([event()]), 403)["details"] == {"reason": "unknown_key"}
    refusal(client.get("/gpodder/client", headers={"X-Client-Key": "wrong"}), 403)
    assert refusal(client.get("/gpodder/client"), 403)["details"] == {"reason": "missing_key"}


def test_admin_registers_blocks_and_unblocks(app, root, offend, configure):
    configure(VIOLATIONS_PER_DAY=1, VIOLATION_DAYS=1)
    pages = "/admin/fieldspace_gpodder/client/"
    key = root.get(f"{pages}add/").context["adminform"].form["key"].value()
    assert root.post(f"{pages}add/", {"name": "Podder", "key": ""}).status_code == 200
    assert root.post(f"{pages}add/", {"name": "Podder", "key": key}).status_code == 302
    root.post(pages, {"action": "block", "_selected_action": [(pk := Client.objects.get().pk)]})
    root.post(f"{pages}{pk}/change/", {"name": "Podder 2", "key": key})
    assert is_blocked(App("ann", key=key))
    offend([0], (app, 2))
    page = root.get(f"{pages}{Client.objects.get(key=None).pk}/change/").text
    assert "more than 1 times a day" in page
    assert "Uploaded an empty list" in page
    root.post(
        f"{pages}?status=blocked", {"action": "unblock", "_selected_action": [c.pk for c in Client.objects.all()]}
    )
    offend([0], (app, 1))
    assert not is_blocked(app)
    assert not is_blocked(App("ann", key=key))
    assert Client.objects.get(key=key).name == "Podder 2"
