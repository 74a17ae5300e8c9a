import pytest
from django.apps import apps
from django.contrib.auth.models import User

from django_fieldspace.contrib.gpodder.models import Device, Event, Subscription
from tests.support.gpodder import FEED, App, event

PAGES = "/admin/fieldspace_gpodder"
MARKUP = "<img src=x>"


@pytest.mark.parametrize("model", ["event", "device", "client", "violation"])
def test_pages_show_what_clients_sent_as_text(app, root, model):
    app.upload(event(episode=MARKUP, device=MARKUP))
    App("ann", MARKUP).send([])
    pk = apps.get_model("fieldspace_gpodder", model).objects.get().pk
    for url in (f"{PAGES}/{model}/?q=ann", f"{PAGES}/{model}/{pk}/change/"):
        page = root.get(url).text
        assert "&lt;img src=x&gt;" in page
        assert MARKUP not in page


def test_events_are_filtered_by_action(app, root):
    app.upload(event(0), event(1, action="play"))
    assert [row.action for row in root.get(f"{PAGES}/event/?action=play").context["cl"].result_list] == ["play"]


def test_events_can_be_removed_but_not_edited(app, root):
    app.upload(event())
    pk = Event.objects.get().pk
    assert root.post(f"{PAGES}/event/{pk}/change/", {"action": "play"}).status_code == 403
    assert root.post(f"{PAGES}/event/{pk}/delete/", {"post": "yes"}).status_code == 302
    assert app.since()["events"] == []


def test_removing_a_device_keeps_its_events_and_repeats_none(app, root):
    app.upload(event(device="phone"))
    before = app.since()
    assert root.post(f"{PAGES}/device/{Device.objects.get().pk}/delete/", {"post": "yes"}).status_code == 302
    assert app.since() == before


def test_subscriptions_are_listed_as_text(app, root):
    app.subscribe(f"https://example.org/{MARKUP}")
    for url in (f"{PAGES}/subscription/?q=ann", f"{PAGES}/subscription/{Subscription.objects.get().pk}/change/"):
        page = root.get(url).text
        assert "https://example.org/&lt;img src=x&gt;" in page
        assert MARKUP not in page


def test_changes_to_subscriptions_reach_apps(app, root):
    def news_after(page, form):
        since = app.changes()["timestamp"]
        assert root.post(f"{PAGES}/subscription/{page}/", form).status_code == 302
        reply = app.changes(since)
        return reply["add"], reply["remove"]

    user = User.objects.get(username="ann").pk
    moved = "https://example.org/moved.xml"
    assert news_after("add", {"user": user, "url": FEED}) == ([FEED], [])
    pk = Subscription.objects.get().pk
    assert news_after(f"{pk}/change", {"user": user, "url": moved}) == ([moved], [FEED])
    added, removed = news_after(f"{pk}/delete", {"post": "yes"})
    assert (added, moved in removed) == ([], True)


@pytest.mark.parametrize(
    ("url", "words"),
    [("feed.xml", "http or https URL"), (FEED, "already subscribes"), (f"{FEED}?2", "MAX_SUBSCRIPTIONS_PER_USER")],
)
def test_a_subscription_that_an_app_could_not_make_is_a_form_error(app, root, configure, url, words):
    configure(MAX_SUBSCRIPTIONS_PER_USER=1)
    app.subscribe(FEED)
    form = {"user": User.objects.get(username="ann").pk, "url": url}
    assert words in root.post(f"{PAGES}/subscription/add/", form).text
    assert Subscription.objects.count() == 1
