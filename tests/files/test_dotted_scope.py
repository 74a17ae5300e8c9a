"""A field such as ``source="owner.first_name"`` writes the scope's row, and does not name a scope."""

import pytest
from django.contrib.auth.models import User
from rest_framework import serializers

from tests.files.models import Paper
from tests.support.callers import refusal
from tests.support.uploads import PAPERS, accepted
from tests.testapp.api import serializer_for

ONE = f"{PAPERS}/one"


class Signed(serializer_for(Paper, ["title", "signature"])):
    """DRF leaves it to a serializer to save a dotted source."""

    signature = serializers.CharField(source="owner.first_name", required=False)

    def create(self, validated_data):
        owner, _ = User.objects.get_or_create(first_name=validated_data["owner"]["first_name"])
        return super().create(validated_data | {"owner": owner})

    def update(self, paper, validated_data):
        User.objects.filter(pk=paper.owner_id).update(**validated_data.pop("owner", {}))
        return super().update(paper, validated_data)


@pytest.fixture(autouse=True)
def paper(serve, ann):
    serve(serializer_class=Signed)
    User.objects.filter(pk=ann.user.pk).update(first_name="A")
    return Paper.objects.create(pk="one", owner=ann.user)


@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_it_can_be_sent_back_and_changed(ann, method):
    assert accepted(ann.send(method, ONE, ann.data(ONE) | {"title": "x"}))["signature"] == "A"
    assert accepted(ann.send(method, ONE, {"signature": "B"}))["signature"] == "B"
    assert Paper.objects.get().owner == ann.user


def test_a_shared_record_takes_it_and_keeps_its_scope(paper, ann, bob):
    paper.grant("write", bob.user)
    assert accepted(bob.send("PATCH", ONE, {"signature": "B"}))["signature"] == "B"
    assert Paper.objects.get().owner == ann.user


def test_a_new_record_is_checked_where_the_serializer_puts_it(ann):
    assert ann.create(PAPERS, signature="A")["signature"] == "A"
    refusal(ann.send("POST", PAPERS, {"signature": "another"}), 403)
    assert (Paper.objects.count(), User.objects.count()) == (2, 1)
