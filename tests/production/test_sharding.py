"""The deployment guide's way to spread one model over databases."""

import pytest
from django.contrib.auth.models import User
from django.core.management import call_command

from django_fieldspace.testing import Replica
from tests.support.callers import Caller
from tests.testapp.api import viewset_for
from tests.testapp.models import Sharded

pytestmark = pytest.mark.django_db(transaction=True, databases=["default", "other"])


def test_each_shard_has_an_exact_feed_and_a_caller_can_be_moved(mount, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "tests.testapp.routing.shard_middleware"]
    url = mount(viewset_for(Sharded, ["name"], get_scopes=lambda view: [view.request.user.username]))
    ann, bob = callers = [Caller(User.objects.create_user(name), HTTP_SHARD=name) for name in ("default", "other")]
    replicas = [Replica(caller, url) for caller in callers]
    for caller, replica in zip(callers, replicas, strict=True):
        first = caller.create(url, name="first")
        replica.poll()
        calls = [{"method": "POST", "path": "/things", "body": {"data": {"name": "kept"}}}]
        calls.append({"method": "DELETE", "path": f"/things/{first['id']}"})
        caller.send("POST", "/api/batch", body={"requests": calls})
        replica.assert_exact()
        assert [record["name"] for record in replica.records.values()] == ["kept"]
    assert [list(Sharded.objects.using(name).values_list("team", flat=True)) for name in ("default", "other")] == [
        ["default"],
        ["other"],
    ]

    Sharded.objects.using("other").create(team=ann.user.username, name="moved")
    call_command("fieldspace", "resync", "testapp.Sharded", "--database", "other", verbosity=0)
    ann.defaults["HTTP_SHARD"] = "other"
    replicas[0].assert_exact()
    assert [record["name"] for record in replicas[0].records.values()] == ["moved"]
    assert [record["name"] for record in bob.data(url)] == ["kept"]
