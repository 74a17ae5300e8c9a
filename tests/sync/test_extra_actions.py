"""A record's extra actions, as a syncing client finds and calls them."""

import sqlite3
from contextlib import closing

import pytest
from django.db import OperationalError, connection, transaction
from django.db.models import F
from django.http import HttpResponse, JsonResponse
from rest_framework import exceptions
from rest_framework.decorators import action
from rest_framework.response import Response

from tests.files.models import Paper
from tests.support.callers import refusal
from tests.support.threads import in_parallel
from tests.support.uploads import Papers

ANSWERS = {
    "record": lambda view: Response(view.get_serializer(view.get_object()).data),
    "retrieval": lambda view: view.retrieve(view.request),
    "data": lambda view: Response({"data": [1, 2], "id": "other"}, 202),
    "list": lambda view: Response([1, 2]),
    "text": lambda view: Response("done"),
    "nothing": lambda view: Response(status=204),
    "Django's JSON": lambda view: JsonResponse({"count": 1}),
    "a page": lambda view: HttpResponse("<p>Done"),
}


class Counting(Papers):
    @action(["POST"], detail=True, url_path=r"count\.up")
    def count(self, request, pk):
        paper = self.get_writable_object()
        paper.code += 1
        paper.save()
        if request.data["answer"] == "refusal":
            raise exceptions.ValidationError("Too late.")
        return ANSWERS[request.data["answer"]](self)

    @count.mapping.delete
    def count_down(self, request, pk):
        Paper.objects.filter(pk=pk).update(code=F("code") - 1)
        return Response(status=204)

    @action(["GET", "PATCH", "PUT"], detail=True)
    def give_away(self, request, pk):
        paper = self.get_writable_object()
        paper.owner = None
        paper.save()
        return Response(self.get_serializer(paper).data)

    @action(detail=True)
    def only_reads(self, request, pk): ...

    @action(["POST"], detail=False)
    def of_the_collection(self, request): ...

    @action(["POST"], detail=True, url_path=r"tag/(?P<name>\w+)")
    def needs_an_argument(self, request, pk, name): ...


@pytest.fixture
def push(mount_all, ann):
    mount_all(papers=Counting)
    Paper.objects.create(pk="one", owner=ann.user, code=0)

    def push(*requests):
        return ann.send("POST", "/api/batch", body={"atomic": True, "requests": requests}, Idempotency_Key="once")

    return push


def count(answer):
    return {"method": "POST", "path": "/papers/one/count.up", "body": {"answer": answer}}


RETITLE = {"method": "PATCH", "path": "/papers/one", "body": {"data": {"title": "new"}}}


def test_a_description_has_the_actions_that_write_to_a_record(push, ann):
    body = ann.get("/api/sync/collections?collections=papers").json()
    assert body["data"]["papers"]["actions"] == {
        "count": {"method": "POST", "path": "count.up"},
        "count_down": {"method": "DELETE", "path": "count.up"},
        "give_away": {"method": "PUT", "path": "give_away"},
    }
    assert body["meta"]["batch_files"] is True


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("answer", ANSWERS)
def test_an_action_is_applied_once_and_replayed_whatever_it_answers(push, ann, answer):
    first = push(RETITLE, count(answer))
    assert first.status_code == 200, first.content
    again = push(RETITLE, count(answer))
    assert (again["Idempotent-Replayed"], again.json()) == ("true", first.json())
    assert list(Paper.objects.values_list("title", "code")) == [("new", 1)]
    cancelled = ann.send("POST", "/api/batch", body={"requests": [], "cancel": True}, Idempotency_Key="once").json()
    assert (cancelled["applied"], cancelled["ids"]) == (True, ["one", "one"])


@pytest.mark.django_db(transaction=True)
def test_a_record_that_an_action_answers_with_has_its_stamp(push, ann):
    [answer] = push(count("retrieval")).json()["responses"]
    assert answer["body"]["data"] == ann.data("/api/papers/one")


def test_a_refused_action_undoes_the_batch_and_leaves_its_key_unused(push):
    assert refusal(push(RETITLE, count("refusal")), 400)["details"]["index"] == 1
    assert list(Paper.objects.values_list("title", "code")) == [("", 0)]
    assert "Idempotent-Replayed" not in push(count("nothing"))
    assert Paper.objects.get().code == 1


def test_an_action_that_takes_the_record_from_its_caller_is_still_known_to_be_applied(push):
    call = {"method": "PUT", "path": "/papers/one/give_away"}
    assert push(call).json()["responses"][0]["body"]["code"] == 0
    [again] = push(call).json()["responses"]
    assert (again["status"], again["body"]["data"]["deleted"]) == (200, True)


def is_locked():
    try:
        if connection.vendor == "sqlite":
            with closing(sqlite3.connect(connection.settings_dict["NAME"], timeout=0)) as other:
                other.execute("BEGIN IMMEDIATE")
        else:
            with transaction.atomic():
                Paper.all_objects.select_for_update(nowait=True).get()
    except (OperationalError, sqlite3.OperationalError):
        return True
    return False


@pytest.mark.django_db(transaction=True)
def test_a_record_is_locked_from_the_check_of_its_stamp_until_its_action(push, mount_all, ann, bob):
    locked = []

    class Watched(Counting):
        def retrieve(self, request, pk):
            locked.extend(in_parallel(is_locked))
            return super().retrieve(request, pk)

    mount_all(papers=Watched)
    check = {"path": "/papers/one", "headers": {"If-Match": f'"{Paper.objects.get().last_modified}"'}}
    batch = {"atomic": True, "requests": [check, count("nothing")]}
    refusal(bob.send("POST", "/api/batch", body=batch), 404)
    assert set(locked) == {False}
    assert push(check, count("nothing")).status_code == 200
    assert locked[-1] is True
    assert push(check, count("nothing"))["Idempotent-Replayed"] == "true"
    assert refusal(ann.send("POST", "/api/batch", body=batch), 412)["details"]["index"] == 0
    assert Paper.objects.get().code == 1
