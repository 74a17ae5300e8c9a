import pytest
from rest_framework import permissions

from tests.support.callers import Caller, refusal
from tests.testapp.api import viewset_for
from tests.testapp.models import Tag

CREATE = {"method": "POST", "path": "/tags", "body": {"data": {"id": "a"}}}
REQUESTS = [
    ("GET", "/api/sync?collections=tags", None),
    ("GET", "/api/sync/collections?collections=tags", None),
    ("GET", "/api/tags", None),
    ("PUT", "/api/tags/a", {"data": {}}),
    ("POST", "/api/batch", {"requests": [CREATE]}),
]


def id_of(caller, path="sync"):
    return caller.get(f"/api/{path}?collections=tags")["Fieldspace-Caller"]


def test_each_user_has_one_id_whatever_the_secret_key(ann, bob, settings):
    hers = id_of(ann)
    assert hers == id_of(ann, "sync/collections") != id_of(bob)
    settings.SECRET_KEY = "another"
    assert id_of(Caller(ann.user)) == hers


@pytest.mark.parametrize(("method", "url", "body"), REQUESTS)
def test_only_the_user_who_is_named_gets_through(ann, bob, method, url, body):
    response = bob.send(method, url, body=body, Fieldspace_Caller=id_of(ann))
    assert refusal(response, 409)["details"] == {"reason": "caller_changed"}
    assert not Tag.objects.exists()
    assert ann.send(method, url, body=body, Fieldspace_Caller=id_of(ann)).status_code < 300
    assert Tag.objects.exists() == (method != "GET")


@pytest.mark.parametrize(("method", "url", "body"), REQUESTS)
def test_being_logged_out_is_still_a_401(ann, method, url, body):
    response = Caller().send(method, url, body=body, Fieldspace_Caller=id_of(ann))
    statuses = [answer["status"] for answer in response.json().get("responses", [])]
    assert (statuses or [response.status_code]) == [401]


@pytest.mark.parametrize(("method", "url", "body"), REQUESTS)
def test_edit_is_not_made_anonymously_where_anyone_may_write(ann, mount_all, method, url, body):
    mount_all(tags=viewset_for(Tag, permission_classes=[permissions.AllowAny]))
    response = Caller().send(method, url, body=body, Fieldspace_Caller=id_of(ann))
    assert b"caller_changed" in response.content
    assert not Tag.objects.exists()


def test_another_user_gets_the_409_in_place_of_a_403(root, bob, mount_all):
    mount_all(tags=viewset_for(Tag, permission_classes=[permissions.IsAdminUser]))
    refusal(bob.send("PUT", "/api/tags/a", {}, Fieldspace_Caller=id_of(root)), 409)
