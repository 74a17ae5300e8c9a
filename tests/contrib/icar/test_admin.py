import re

from django.contrib.auth.models import Permission

from django_fieldspace.contrib.icar.client import open_link
from django_fieldspace.contrib.icar.models import Grant, Link, Resource
from tests.support.icar import Follower, pushed, resource, sent_deletion

ADMIN = "/admin/fieldspace_icar"


def test_resources_are_browsed_by_dataset_type_and_location(root):
    pushed(root, resource("a"), resource("b", 2), resource("c", kind="x"))
    pushed(root, resource("d"), dataset="second")
    for query, expected in [
        ("dataset=inbox", "abc"),
        ("dataset=everything", "abcd"),
        ("dataset=gone", ""),
        ("resource_type=x", "c"),
        ("location=herd/2", "b"),
        ("dataset=second&q=d", "d"),
    ]:
        rows = root.get(f"{ADMIN}/resource/?{query}").context["cl"].result_list
        assert "".join(sorted(row.source_id for row in rows)) == expected


def test_a_resource_is_shown_as_text_and_its_deletion_reaches_clients(root):
    pushed(root, resource("a/<b>_?", name="<script>alert(1)</script>"))
    follower = Follower(root).caught_up()
    link = re.search(rf'href="({ADMIN}/resource/[^"]+/change/)', root.get(f"{ADMIN}/resource/").text)[1]
    page = root.get(link).text
    assert "&lt;script&gt;alert" in page
    assert "<script>alert" not in page
    assert root.post(link, {"body": "{}"}).status_code == 403
    root.post(link.replace("/change/", "/delete/"), {"post": "yes"})
    assert not Resource.objects.exists()
    assert follower.poll() == [sent_deletion("a/<b>_?")]


def test_a_grant_needs_one_client_one_location_and_a_real_dataset(root, ann):
    good = {"user": ann.user.pk, "dataset": "inbox", "location_scheme": "herd", "location_id": "1", "can_pull": "on"}
    for wrong in (
        {"subject": "robot"},
        {"user": ""},
        {"dataset": "nope"},
        {"location_id": ""},
        {"all_locations": "on"},
    ):
        assert "errorlist" in root.post(f"{ADMIN}/grant/add/", good | wrong).text
    assert not Grant.objects.exists()
    root.post(f"{ADMIN}/grant/add/", good)
    assert [item["name"] for item in ann.get("/datasets").json()] == ["inbox"]


def test_forcing_a_full_sync_needs_the_change_permission(root, ann):
    ann.user.is_staff = True
    ann.user.save()
    ann.user.user_permissions.add(Permission.objects.get(codename="view_datasetstate"))
    follower, action = Follower(root).caught_up(), {"action": "force_full_sync", "_selected_action": "inbox"}
    assert "resource/?dataset=inbox" in ann.get(f"{ADMIN}/datasetstate/").text
    assert ann.get(f"{ADMIN}/datasetstate/own/change/").status_code == 200
    ann.post(f"{ADMIN}/datasetstate/", action)
    assert follower.caught_up().full_syncs == 0
    root.post(f"{ADMIN}/datasetstate/", action)
    assert follower.caught_up().full_syncs == 1


def test_a_link_can_be_started_again(root):
    link = open_link("pull", "inbox", "https://example.com/datasets/cows")
    Link.objects.update(token="far")
    assert link.url in root.get(f"{ADMIN}/link/{link.pk}/change/").text
    root.post(f"{ADMIN}/link/", {"action": "start_again", "_selected_action": link.pk})
    assert Link.objects.values_list("token", "in_full_sync").get() == ("", True)
