"""The commands against another vendor's server, which knows nothing of versions."""

import threading
import time
from datetime import timedelta
from email.utils import formatdate

import pytest
from django.core.management import CommandError

from django_fieldspace import feed
from django_fieldspace.contrib.icar import client
from django_fieldspace.contrib.icar.client import pull as pull_over
from django_fieldspace.contrib.icar.datasets import get_dataset
from django_fieldspace.contrib.icar.models import Link, Resource
from django_fieldspace.contrib.icar.remote import ExchangeError, Remote
from tests.support.icar import CONTEXT, Follower, deletion, pushed, resource, run, sent_deletion, stored
from tests.support.servers import free_port

pytestmark = pytest.mark.django_db
CHANGES = "/datasets/cows/changes"


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    monkeypatch.setattr(time, "sleep", (waits := []).append)
    monkeypatch.delenv("ICAR_TOKEN", raising=False)
    return waits


def pull(remote, *options):
    return run("icar_pull", remote.url, "inbox", *options)


def send(remote, *options):
    return run("icar_push", "inbox", remote.url, *options)


def test_a_pull_pages_until_empty_and_goes_on_from_there(remote):
    remote.page("a+/=", resource("a"), resource("b"))
    remote.page("2", deletion("a"))
    remote.page("3")
    assert "2 stored, 1 deleted" in pull(remote)
    remote.page("3")
    assert "nothing new" in run("icar_pull", remote.url + "/changes", "inbox")
    assert remote.paths == [CHANGES, *(f"{CHANGES}?since={token}" for token in ("a%2B%2F%3D", 2, 3))]
    assert list(stored()) == ["b"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ([CONTEXT, resource("b"), {}, {"id": "@continuation", "token": "2"}], "Item 2, resourceType"),
        ([CONTEXT, resource("b")], "continuation"),
        ([CONTEXT, resource("b"), {"id": "@continuation", "token": "1"}], "not a new one"),
        (b"<html>", "not valid JSON"),
    ],
)
def test_a_bad_page_is_not_applied_and_its_token_not_stored(remote, body, message):
    remote.page("1", resource("a"))
    remote.reply(body)
    with pytest.raises(CommandError, match=message):
        pull(remote)
    assert (list(stored()), Link.objects.get().token) == (["a"], "1")
    assert message in Link.objects.get().error


def test_a_page_is_undone_when_another_run_got_there_first(remote):
    link = client.open_link("pull", "inbox", remote.url)
    Link.objects.update(token="later")
    remote.page("1", resource("stale"))
    with pytest.raises(ExchangeError, match="Another run"):
        pull_over(link, get_dataset("inbox"), Remote(remote.url), client.Reporter())
    assert (stored(), Link.objects.get().token) == ({}, "later")


def test_a_full_sync_survives_a_failure_and_removes_only_what_that_remote_dropped(remote, root):
    pushed(root, resource("local"))
    remote.page("1", *map(resource, ["kept", "dropped", "lost"]))
    remote.page("1")
    pull(remote)
    Resource.objects.filter(source_id="lost").delete()
    downstream = Follower(root).caught_up()
    remote.reply(b"", icar_full_sync="True")
    remote.page("n1", resource("kept"), icar_full_sync="true")
    remote.reply(status=403)
    with pytest.raises(CommandError, match="403"):
        pull(remote)
    remote.page("n2", resource("lost"))
    remote.page("n2")
    pull(remote)
    assert remote.paths[2:4] == [f"{CHANGES}?since=1", CHANGES]
    assert sorted(stored()) == ["kept", "local", "lost"]
    assert downstream.poll() == [resource("lost"), sent_deletion("dropped")]


def test_a_server_that_always_asks_for_a_full_sync_is_given_up_on(remote):
    for number in range(20):
        remote.page(str(number), resource("a"), icar_full_sync="true")
    with pytest.raises(CommandError, match="keeps asking"):
        pull(remote)


def test_a_pull_reports_what_belongs_to_another_dataset(remote, root):
    pushed(root, resource("a"), dataset="second")
    remote.page("1", resource("a", n=1))
    remote.page("1")
    assert "1 skipped as part of another dataset" in pull(remote)
    assert (stored(), stored("second")) == ({}, {"a": resource("a")})


def test_retries_respect_retry_after_and_are_bounded(remote, waits):
    remote.reply(status=429, Retry_After=7)
    remote.reply(status=503, Retry_After=formatdate(time.time() + 100, usegmt=True))
    remote.reply(b"[]", Content_Length=50)
    remote.reply({"error": {"message": "Down\x1b[2J"}}, status=500)
    with pytest.raises(CommandError, match=r"answered 500: Down \[2J"):
        pull(remote, "--retries", 3)
    assert waits == [7, pytest.approx(90, abs=10), pytest.approx(3, abs=1)]
    remote.reply(status=503, Retry_After=86400)
    with pytest.raises(CommandError, match="wait of 86400 s"):
        pull(remote)
    assert len(remote.requests) == 5


def test_a_silent_or_absent_server_is_an_error(remote):
    remote.reply(lambda: released.wait(20) and b"")
    released = threading.Event()
    with pytest.raises(CommandError, match="timed out"):
        pull(remote, "--timeout", 0.3, "--retries", 0)
    released.set()
    with pytest.raises(CommandError, match="refused"):
        run("icar_pull", f"http://127.0.0.1:{free_port()}/datasets/cows", "inbox", "--retries", 1)


def test_credentials_never_go_to_another_server(remote, stranger, root, monkeypatch):
    monkeypatch.setenv("http_proxy", stranger.origin)
    monkeypatch.setenv("no_proxy", "")
    remote.changes = stranger.origin + CHANGES
    remote.reply(status=302, Location="/moved")
    remote.reply(status=302, Location=stranger.origin + "/moved")
    with pytest.raises(CommandError, match="redirects to another server"):
        pull(remote, "--token", "secret")
    pushed(root, resource("a"))
    remote.reply(status=307, Location=stranger.origin + "/moved")
    with pytest.raises(CommandError, match="redirects to another server"):
        send(remote, "--token", "secret")
    assert remote.paths == [CHANGES, "/moved", "/datasets/cows/resources"]
    assert {request.headers["Authorization"] for request in remote.requests} == {"Bearer secret"}
    assert stranger.requests == []


def test_credentials_come_from_a_file_or_the_environment(remote, tmp_path, monkeypatch):
    (file := tmp_path / "token").write_text("from-file\r\n", "utf-8-sig")
    monkeypatch.setenv("ICAR_TOKEN", "from-env")
    monkeypatch.setenv("ICAR_PASSWORD", "b")
    for options in (["--token-file", file], [], ["--user", "a"]):
        remote.page("1")
        pull(remote, *options)
    sent = [request.headers["Authorization"] for request in remote.requests]
    assert sent == ["Bearer from-file", "Bearer from-env", "Basic YTpi"]


@pytest.mark.parametrize(
    ("url", "dataset", "message"),
    [
        ("file:///datasets/a", "inbox", "dataset's URL"),
        ("http://a:b@127.0.0.1:1/datasets/a", "inbox", "holds credentials"),
        ("http://127.0.0.1:x/datasets/a", "inbox", "cannot be read"),
        ("http://127.0.0.1:1/datasets/a", "nope", "Choose from: inbox"),
    ],
)
def test_wrong_arguments_are_named(url, dataset, message):
    with pytest.raises(CommandError, match=message):
        run("icar_pull", url, dataset)


def test_following_outlasts_an_outage_and_stops_when_refused(transactional_db, remote, waits):
    remote.page("1")
    remote.reply(status=503, Retry_After=900)
    remote.page("2", resource("a"))
    remote.page("2")
    remote.reply(status=401)
    with pytest.raises(CommandError, match="401"):
        pull(remote, "--follow", "--interval", 2)
    assert (waits, list(stored())) == ([2, 900, 2], ["a"])


@pytest.mark.parametrize("status", [201, 202, 204, 302, 400, 500])
def test_anything_but_200_means_not_delivered(remote, root, status):
    pushed(root, resource("a"), resource("b"))
    remote.reply()
    remote.reply(status=status, Location="/done")
    with pytest.raises(CommandError, match=str(status)):
        send(remote, "--batch-size", 1, "--retries", 0)
    assert remote.sent() == [resource("a"), resource("b")]
    send(remote)
    assert remote.sent() == [resource("b")]
    assert "nothing new" in send(remote)
    assert remote.sent() == []


def test_a_push_finds_the_other_spelling_and_a_size_that_fits(remote, root):
    pushed(root, *map(resource, "abcd"))
    remote.reply(status=404)
    remote.reply(status=413)
    remote.reply(status=404)
    assert "4 sent" in send(remote)
    assert remote.paths[-2:] == ["/dataset/cows/resources"] * 2
    assert remote.sent()[-4:] == list(map(resource, "abcd"))


def test_a_refused_item_is_named_by_its_source_id(remote, root):
    pushed(root, resource("a"), resource("b", 2))
    remote.reply({"error": {"message": "Item 2, location: No."}}, status=403)
    with pytest.raises(CommandError, match="Its sourceId is 'b'"):
        send(remote)
    remote.sent()
    send(remote, "--location", "herd/1")
    assert resource("b", 2) not in remote.sent()


def test_a_push_delivers_deletions_whose_tombstones_were_purged(remote, root):
    pushed(root, resource("a"), resource("b"), resource("c"))
    send(remote)
    pushed(root, deletion("c"))
    send(remote)
    remote.sent()
    pushed(root, deletion("a"))
    feed.purge(Resource, timedelta(0))
    send(remote)
    assert not any("icar-full-sync" in request.headers for request in remote.requests)
    assert remote.sent() == [resource("b"), sent_deletion("a")]
