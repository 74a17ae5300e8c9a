"""What a client or a remote can make the server store, or hold in memory."""

import json
import tracemalloc

import pytest
from django.core.management import CommandError

from django_fieldspace.contrib.icar.admin import ExchangeAdmin
from django_fieldspace.contrib.icar.client import open_link
from django_fieldspace.contrib.icar.models import DatasetState, Delivery, Link, Receipt
from tests.support.callers import refusal
from tests.support.icar import Follower, deletion, push, pushed, resource, run, stored
from tests.testapp.models import Note


def peak_bytes_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_full_location_takes_only_what_does_not_add_to_it(root, configure):
    configure(MAX_RESOURCES_PER_LOCATION=2)
    pushed(root, resource("a"), resource("b"), resource("c", 2))
    for addition in (resource("d"), resource("c")):
        error = refusal(push(root, resource("a", name="new"), addition), 400)
        assert "herd/1 would have more resources than the limit of 2 (MAX_RESOURCES_PER_LOCATION)" in error["message"]
    assert (stored()["a"], Receipt.objects.count()) == (resource("a"), 3)
    assert pushed(root, resource("a", name="new"), resource("d"), deletion("b")) == {"stored": 2, "deleted": 1}
    assert pushed(root, resource("e"), dataset="second") == {"stored": 1}


def test_purge_forgets_only_old_deletions_that_no_push_still_owes(root):
    pushed(root, *map(resource, ["live", "old", "recent", "owed"]))
    pushed(root, *map(deletion, ["old", "recent", "owed"]))
    Receipt.objects.exclude(pk="recent").update(version=1)
    link = open_link("push", "inbox", "https://example.com/datasets/cows")
    Delivery.objects.create(link=link, source_id="owed", deletion={}, generation=0)
    assert "Would purge 1 version." in run("icar_purge", "--older-than=30d", "--dry-run")
    assert "Purged 1 version." in run("icar_purge", "--older-than=30d")
    assert sorted(Receipt.objects.values_list("pk", flat=True)) == ["live", "owed", "recent"]
    assert "Purged 1 version." in run("icar_purge", "--older-than=0")
    assert list(Follower(root).caught_up().held) == ["live"]


@pytest.mark.parametrize("dataset", ["inbox", "own"])
def test_a_page_loads_little_more_than_it_sends(root, configure, dataset):
    configure(MAX_PAGE_BYTES=500_000)
    text = "x" * 200_000
    if dataset == "inbox":
        pushed(root, *(resource(str(number), text=text) for number in range(60)))
    else:
        Note.objects.bulk_create(Note(owner=root.user, text=text, slug=str(number)) for number in range(60))
    follower = Follower(root, dataset)
    follower.step()
    assert peak_bytes_of(follower.step) < 6_000_000
    assert len(follower.caught_up().held) == 60


def test_a_small_push_does_not_load_all_the_large_resources_that_it_names(root, configure):
    configure(MAX_PAGE_BYTES=500_000)
    pushed(root, *(resource(str(number), text="x" * 200_000) for number in range(60)))
    assert peak_bytes_of(lambda: pushed(root, *(deletion(str(number)) for number in range(60)))) < 6_000_000
    assert stored() == {}


def test_a_pull_refuses_a_page_of_too_many_values(db, remote):
    remote.reply(b"[" + b"{}," * 2_000_000 + b"{}]")
    with pytest.raises(CommandError, match="MAX_JSON_VALUES"):
        run("icar_pull", remote.url, "inbox")


def test_an_import_may_hold_values_in_step_with_its_size(db, configure, tmp_path):
    configure(MAX_PUSH_BYTES=2000, MAX_JSON_VALUES=300)
    file = tmp_path / "resources.json"
    file.write_text(json.dumps([{}] * 5000))
    with pytest.raises(CommandError, match="MAX_JSON_VALUES"):
        run("icar_import", file, "inbox")
    file.write_text(json.dumps([resource(str(number)) for number in range(200)]))
    assert "200 stored" in run("icar_import", file, "inbox")


def test_a_full_sync_asks_about_each_dataset_and_link_that_it_reaches(root, monkeypatch):
    links = [open_link("pull", name, "https://example.com/datasets/cows") for name in ("inbox", "second")]
    Link.objects.update(token="far")
    refused = [DatasetState(name="everything"), links[1]]
    monkeypatch.setattr(ExchangeAdmin, "has_resync_permission", lambda self, request, obj=None: obj not in refused)
    for page, action, keys in [
        ("datasetstate", "force_full_sync", ["inbox"]),
        ("link", "start_again", [link.pk for link in links]),
    ]:
        response = root.post(f"/admin/fieldspace_icar/{page}/", {"action": action, "_selected_action": keys})
        assert response.status_code == 403
    assert not DatasetState.objects.filter(epoch__gt=0).exists()
    assert Link.objects.filter(token="far").count() == 2
