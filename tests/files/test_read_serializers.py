"""A viewset that lists, retrieves and updates with three serializers takes back what any of them showed."""

import itertools

import pytest
from rest_framework import exceptions, serializers

from tests.files.models import Paper
from tests.keys import api as keyed
from tests.keys.models import Board
from tests.support.callers import refusal
from tests.support.uploads import PAPERS, Papers, accepted
from tests.testapp.api import serializer_for
from tests.testapp.models import Folder

ONE = f"{PAPERS}/one"
ticks = itertools.count()


class Listed(serializer_for(Paper, ["title", "code", "folder", "age"])):
    title = serializers.SerializerMethodField()
    age = serializers.SerializerMethodField()

    def get_title(self, paper):
        return paper.title[:3]

    def get_age(self, paper):
        return next(ticks)


class Retrieved(serializer_for(Paper, ["title", "code", "folder", "owner_name"])):
    folder = serializer_for(Folder, ["id"])()
    code = serializers.DecimalField(max_digits=5, decimal_places=2)
    owner_name = serializers.CharField(source="owner.username")


class Written(serializer_for(Paper, ["title", "code", "folder"])):
    pass


class WrittenBlind(Written):
    folder = serializers.PrimaryKeyRelatedField(queryset=Folder.objects.all(), write_only=True)


def by_action(written=Written):
    def get_serializer_class(self):
        return {"list": Listed, "retrieve": Retrieved}.get(self.action, written)

    return get_serializer_class


@pytest.fixture(autouse=True)
def paper(serve, ann):
    serve(get_serializer_class=by_action())
    return Paper.objects.create(pk="one", owner=ann.user, title="Tides", code=7, folder=Folder.objects.create())


def stored():
    return Paper.objects.values("title", "code", "folder").get()


@pytest.mark.parametrize("written", [Written, WrittenBlind])
@pytest.mark.parametrize("method", ["PUT", "PATCH"])
@pytest.mark.parametrize("read", [lambda ann: ann.data(ONE), lambda ann: ann.data(PAPERS)[0]], ids=["one", "list"])
def test_a_record_goes_back_as_any_read_showed_it(serve, ann, read, method, written):
    serve(get_serializer_class=by_action(written))
    before = stored()
    accepted(ann.send(method, ONE, read(ann)))
    assert stored() == before
    accepted(ann.send(method, ONE, read(ann) | {"code": 8}))
    assert stored() == before | {"code": 8}


@pytest.mark.parametrize("action", ["list", "retrieve"])
def test_the_reads_find_a_record_by_its_public_id(mount_all, ann, action):
    class Boards(keyed.VIEWSETS["boards"]):
        def get_serializer_class(self):
            return keyed.serializer_for(Board, ["name", "owner"] if self.action == action else ["name"])

    mount_all(boards=Boards)
    board = Board.objects.create(owner=ann.user)
    assert accepted(ann.send("PUT", f"/api/boards/{board.code}", {"name": "x", "owner": ann.user.pk}))["name"] == "x"


def test_a_value_that_no_read_showed_is_validated(ann):
    for change in ({"folder": {"id": 0}}, {"owner_name": "bob"}):
        assert list(refusal(ann.send("PUT", ONE, ann.data(ONE) | change), 400)["details"]["fields"]) == list(change)


def test_a_read_that_the_caller_is_refused_confirms_no_guess(serve, ann):
    def check_permissions(self, request):
        if self.action == "retrieve":
            raise exceptions.PermissionDenied

    serve(get_serializer_class=by_action(), check_permissions=check_permissions)
    refusal(ann.send("PATCH", ONE, {"owner_name": "ann"}), 400)


def test_a_field_that_the_handler_takes_out_confirms_no_guess(serve, ann):
    def retrieve(self, request, pk):
        response = Papers.retrieve(self, request, pk)
        del response.data["data"]["owner_name"]
        return response

    serve(get_serializer_class=by_action(), retrieve=retrieve)
    refusal(ann.send("PATCH", ONE, {"owner_name": "ann"}), 400)
