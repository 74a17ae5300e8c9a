"""One list for each user: API 2's changes to it, and the simple API's JSON and OPML."""

import json
from xml.etree import ElementTree

import pytest
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connection

from django_fieldspace.contrib.gpodder.models import Device, KnownURL, Subscription
from django_fieldspace.models.tables import Tombstone
from tests.support.callers import refusal
from tests.support.gpodder import App, body

A, B, C = (f"https://example.org/{name}.xml" for name in "abc")
CHANGES = "/api/2/subscriptions/ann/phone.json"
JSON_LIST = "/subscriptions/ann/phone.json"
OPML_LIST = "/subscriptions/ann/phone.opml"


def news(app, since):
    reply = app.changes(since)
    return reply["add"], reply["remove"]


def stored():
    return list(Subscription.objects.order_by("pk").values_list("url", flat=True))


def assert_nothing_is_stored():
    assert [model.objects.count() for model in (Subscription, KnownURL, Device)] == [0, 0, 0]


def test_devices_share_one_list_and_users_do_not(app, other):
    app.subscribe(A, device="car")
    other.subscribe(B)
    assert news(app, 0) == ([A], [])
    assert body(app.get("/subscriptions/ann.json")) == body(app.get(JSON_LIST)) == [A]


def test_a_download_has_each_podcasts_last_state(app):
    since = body(app.subscribe(A, B))["timestamp"]
    app.subscribe(C, remove=[A, B])
    app.subscribe(B)
    assert news(app, since) == ([C, B], [A])


def test_a_new_app_is_not_told_to_remove_its_own_podcasts(app):
    app.subscribe(A, B)
    app.subscribe(remove=[A])
    assert news(app, 0) == ([B], [])


def test_duplicates_and_retries_change_nothing(app):
    since = body(app.subscribe(A, A))["timestamp"]
    app.subscribe(A, remove=[B])
    assert (news(app, since), stored()) == (([], []), [A])


def test_a_url_that_no_device_could_fetch_is_left_out_and_named(app):
    unusable = ["antennapod_local:content://folder", " ", "javascript:alert(1)", "https://", A + "x" * 2048]
    reply = body(app.subscribe(*unusable, f" HTTPS{A[5:]}\n"))
    assert reply["update_urls"] == [*([url, ""] for url in unusable), [f" HTTPS{A[5:]}\n", A]]
    assert stored() == [A]


def test_a_decoded_url_is_the_same_podcast_and_is_removed_in_both_spellings(app):
    encoded, decoded = "https://example.org/a%20b", "https://example.org/a b"
    since = body(app.subscribe(encoded))["timestamp"]
    assert body(app.subscribe(decoded))["update_urls"] == [[decoded, encoded]]
    assert news(app, since) == ([], [])
    app.subscribe(remove=[decoded])
    assert news(app, since) == ([], [encoded, decoded])


def test_changes_by_the_orm_and_by_sql_reach_apps(app):
    Subscription.objects.bulk_create(Subscription(user=User.objects.get(), url=url) for url in (A, B))
    since = app.changes()["timestamp"]
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM fieldspace_gpodder_subscription WHERE url = %s", [A])
        cursor.execute("UPDATE fieldspace_gpodder_subscription SET url = %s", [C])
    assert news(app, since) == ([C], [A, B])


def test_a_subscription_given_to_another_user_moves(app, other):
    since = body(app.subscribe(A))["timestamp"]
    others_since = other.changes()["timestamp"]
    Subscription.objects.update(user=User.objects.get(username="bob"))
    assert (news(app, since), news(other, others_since)) == (([], [A]), ([A], []))


@pytest.mark.parametrize("command", [["purge", "--older-than", "0"], ["resync"]])
def test_a_removal_outlasts_its_tombstone(app, command):
    since = body(app.subscribe(A, B))["timestamp"]
    app.subscribe(remove=[A])
    app.changes()
    call_command("fieldspace", *command, "fieldspace_gpodder.Subscription")
    if command[0] == "purge":
        assert not Tombstone.objects.exists()
    assert news(app, since) == ([B], [A])


def test_only_so_many_removals_are_remembered(app, configure, caplog):
    configure(MAX_REMOVALS_PER_USER=2)
    since = body(app.subscribe(A, B, C))["timestamp"]
    for url in (A, B, C):
        app.subscribe(remove=[url])
    assert news(app, since) == ([], [B, C])
    assert "MAX_REMOVALS_PER_USER" in caplog.text


def test_a_full_list_can_change_but_not_grow(app, configure):
    app.subscribe(A, B)
    configure(MAX_SUBSCRIPTIONS_PER_USER=1)
    assert "MAX_SUBSCRIPTIONS_PER_USER" in refusal(app.subscribe(C, device="new"), 400)["message"]
    assert (stored(), Device.objects.count()) == ([A, B], 1)
    body(app.subscribe(C, remove=[A]))
    assert stored() == [B, C]


def test_two_apps_with_one_device_id_miss_nothing(app):
    twin = App("ann")
    app.changes()
    twin.subscribe(A)
    twin.changes()
    assert news(app, body(app.subscribe(B))["timestamp"]) == ([A, B], [])


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        ("", "'add' or 'remove'"),
        ("{", "JSON"),
        (json.dumps([A]), "JSON object"),
        (json.dumps({"added": [A]}), "'add' or 'remove'"),
        (json.dumps({"add": A}), "'add' must be a JSON array"),
        (json.dumps({"add": [A], "remove": [B, None]}), "index 1"),
        (json.dumps({"add": [A, B], "remove": [B]}), "both 'add' and 'remove'"),
        (json.dumps({"add": [A, B + "\0"]}), "NUL"),
        (json.dumps({"add": [A, B + "\ud800"]}), "surrogate"),
    ],
)
def test_bad_changes_are_explained_and_store_nothing(app, sent, words):
    assert words in refusal(app.generic("POST", CHANGES, sent), 400)["message"]
    assert_nothing_is_stored()


@pytest.mark.parametrize("since", ["x", "-1", "1.5", "9" * 30])
def test_a_bad_since_is_named(app, since):
    assert refusal(app.get(CHANGES, {"since": since}), 400)["details"] == {"parameter": "since"}


def test_too_many_urls_are_refused(app, configure):
    configure(MAX_UPLOAD_EVENTS=2)
    assert "MAX_UPLOAD_EVENTS" in refusal(app.subscribe(A, B, C), 413)["message"]
    assert_nothing_is_stored()


def test_put_replaces_the_list_and_sends_only_the_difference(app):
    since = body(app.subscribe(A, B))["timestamp"]
    response = app.put(JSON_LIST, json.dumps([B, C, C]), "application/x-www-form-urlencoded")
    assert (response.status_code, response.content) == (200, b"")
    assert news(app, since) == ([C], [A])
    refusal(app.put("/subscriptions/ann.json", "[]"), 405)


def test_opml_keeps_urls_as_text_and_can_be_put_back(app):
    urls = [A, 'https://example.org/é?a=1&b="<c>"']
    app.subscribe(*urls)
    response = app.get("/subscriptions/ann.opml", headers={"Accept": "text/x-opml"})
    assert response["Content-Type"] == "text/x-opml; charset=utf-8"
    assert [item.get("xmlUrl") for item in ElementTree.fromstring(response.content).iter("outline")] == urls
    app.subscribe(B, remove=urls)
    assert app.put(OPML_LIST, response.content, "text/x-opml").status_code == 200
    assert stored() == urls


def test_opml_may_have_folders_and_another_encoding(app):
    document = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
        <opml><body><outline text="Été"><outline xmlUrl="{A}é"/></outline><outline xmlurl="{B}"/></body></opml>"""
    assert app.put(OPML_LIST, document.encode("latin-1")).status_code == 200
    assert stored() == [f"{A}é", B]


@pytest.mark.parametrize(
    ("url", "sent", "words"),
    [
        (JSON_LIST, "", "JSON array"),
        (JSON_LIST, "null", "JSON array"),
        (JSON_LIST, json.dumps([B, 1]), "index 1"),
        (JSON_LIST, json.dumps([B, "feed.xml"]), "index 1, 'feed.xml', must be an http or https URL"),
        (OPML_LIST, "", "OPML file"),
        (OPML_LIST, f'<opml><body><outline xmlUrl="{B}"/>', "not valid XML"),
        (OPML_LIST, '<?xml version="1.0" encoding="nonsense"?><opml/>', "not valid XML"),
        (OPML_LIST, "<rss/>", "not OPML"),
        (OPML_LIST, f'<opml><body><outline url="{B}"/></body></opml>', "xmlUrl"),
        (OPML_LIST, '<opml><body><outline xmlUrl="feed.xml"/></body></opml>', "http or https URL"),
        (OPML_LIST, '<!DOCTYPE opml [<!ENTITY a "b">]><opml/>', "DOCTYPE"),
        (OPML_LIST, "<opml>" + "<outline>" * 100, "nested"),
    ],
)
def test_a_bad_list_is_explained_and_leaves_the_old_one(app, url, sent, words):
    app.subscribe(A, device="car")
    assert words in refusal(app.put(url, sent), 400)["message"]
    assert (stored(), Device.objects.count()) == ([A], 1)
