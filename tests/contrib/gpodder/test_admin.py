import pytest
from django.apps import apps

from django_fieldspace.contrib.gpodder.models import Device, Event
from tests.contrib.gpodder.conftest import App, event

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
