"""Calling an action: its replies, its input, and its transaction."""

import functools
import uuid

import pytest
from django.db import connection, transaction
from rest_framework import serializers

from django_fieldspace import state
from django_fieldspace.actions import ActionFailed
from tests.actions.api import NOTHING, Jot, action, call, failure, jot, result, stored
from tests.keys import api as keyed
from tests.keys.models import Board, Card
from tests.support.callers import Caller
from tests.support.threads import in_parallel
from tests.testapp.api import serializer_for
from tests.testapp.models import Folder, Lease, Note, Remote


def after_jotting(step):
    def perform(self, data):
        Jot.perform(self, data)
        return step()

    return jot(perform=perform)


def throw(error):
    raise error


def test_call_gives_its_result_and_its_writes_reach_the_feed(serve, ann):
    serve(jot=Jot)
    cursor = ann.get("/api/notes")["ETag"].strip('"')
    response = call(ann, "jot", {"text": "<b>é</b>"})
    [record] = ann.data(f"/api/notes?_since={cursor}")
    assert result(response) == {"id": record["id"]}
    assert (record["text"], record["stars"], response["Cache-Control"]) == ("<b>é</b>", 3, "no-store")
    assert ann.get("/api/state").json()["state"] == {"latest": {"text": "<b>é</b>"}}


def test_action_with_no_parameters_takes_an_empty_body_and_a_trailing_slash(serve, ann):
    serve(stop=action())
    assert result(call(ann, "stop/")) == {}
    assert result(ann.generic("POST", "/api/actions/stop", CONTENT_TYPE="application/json")) == {}


def test_context_is_optional_and_is_no_parameter(serve, ann):
    serve(echo=action(lambda self, data: {"data": data, "context": self.invocation_context}))
    context = {"invoked_by": "agent", "pane_id": "left"}
    assert result(call(ann, "echo", {"_context": context})) == {"data": {}, "context": context}
    assert result(call(ann, "echo")) == {"data": {}, "context": {}}
    assert result(call(ann, "echo", {"_context": {"invoked_by": ["odd"]}}))["data"] == {}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, "text: This field is required."),
        ({"text": "x" * 21}, "no more than 20"),
        ({"text": "x", "stars": "many"}, "stars: A valid integer"),
        ({"text": "x", "star": 1}, "star: There is no such parameter. Did you mean 'stars'?"),
        ({"data": {"text": "x"}}, "data: There is no such parameter."),
        ({"text": "x", "_context": "agent"}, "_context: This is not an object."),
        ({"text": "x", "stars": 10**30}, "beyond what the database can take"),
        (["x"], "not a JSON object"),
        ("null", "not a JSON object"),
        ('{"text": ', "JSON"),
        ('{"text": "x", "stars": NaN}', "NaN"),
        ('{"text": "\\u0000"}', ""),
        ('{"text": "\\ud800"}', ""),
        (b"\xff", ""),
    ],
)
def test_bad_input_is_a_400_that_stores_nothing(serve, ann, body, words):
    serve(jot=Jot)
    error = failure(call(ann, "jot", body), 400)
    assert (error["code"], stored()) == ("bad_request", NOTHING)
    assert words in error["message"]


def test_form_cannot_call_an_action(serve, ann):
    serve(jot=Jot)
    assert "application/json" in failure(ann.post("/api/actions/jot", {"text": "x"}), 415)["message"]
    failure(ann.generic("POST", "/api/actions/jot"), 415)
    assert stored() == NOTHING


def test_other_methods_and_unknown_ids_fail_in_the_protocols_shape(serve, ann):
    serve(jot=Jot)
    failure(ann.get("/api/actions/jot"), 405)
    assert "/api/actions/jog" in failure(call(ann, "jog"), 404)["message"]
    assert ann.options("/api/actions/jot").status_code == 200


def test_batch_does_not_reach_an_action(serve, ann):
    serve(jot=Jot)
    request = {"method": "POST", "path": "/actions/jot", "body": {"text": "x"}}
    response = ann.send("POST", "/api/batch", body={"requests": [request]})
    assert (response.json()["responses"][0]["status"], stored()) == (404, NOTHING)


def delete_a_protected_folder():
    Lease.objects.create(folder=Folder.objects.create()).folder.delete()


@pytest.mark.parametrize("key", [{}, {"Idempotency_Key": "one"}], ids=["plain", "with a key"])
@pytest.mark.parametrize(
    ("step", "status", "code"),
    [
        (lambda: throw(ActionFailed("Full.", code="queue_full")), 409, "queue_full"),
        (lambda: throw(ActionFailed("Pay.", code="unpaid", status=402)), 402, "unpaid"),
        (lambda: state.update("no name", {}), 400, "bad_request"),
        (lambda: Note.objects.update(stars=10**7), 409, "conflict"),
        (delete_a_protected_folder, 409, "conflict"),
        (lambda: 1 / 0, 500, "internal_error"),
        (lambda: ["no dict"], 500, "internal_error"),
        (lambda: {"no JSON": object()}, 500, "internal_error"),
    ],
)
def test_failure_undoes_what_the_action_wrote(serve, ann, step, status, code, key):
    serve(jot=after_jotting(step))
    ann.raise_request_exception = False
    assert (failure(call(ann, "jot", {"text": "x"}, **key), status)["code"], stored()) == (code, NOTHING)


@pytest.mark.parametrize("key", [{}, {"Idempotency_Key": "one"}], ids=["plain", "with a key"])
def test_constraint_that_is_checked_at_the_commit_is_a_409(serve, transactional_db, ann, key):
    sent = []

    def step():
        transaction.on_commit(lambda: sent.append("mail"))
        Note.objects.update(folder_id=404)

    serve(jot=after_jotting(step))
    failure(call(ann, "jot", {"text": "x"}, **key), 409)
    assert (stored(), sent) == (NOTHING, [])


def test_only_an_action_with_side_effects_has_a_transaction(serve, transactional_db, ann):
    def perform(self, data):
        return {"atomic": connection.in_atomic_block}

    serve(read=action(perform, side_effects="none"), write=action(perform))
    assert (result(call(ann, "read")), result(call(ann, "write"))) == ({"atomic": False}, {"atomic": True})


@pytest.mark.django_db(databases=["default", "other"])
def test_transaction_is_on_the_actions_database(serve, ann):
    def perform(self, data):
        Remote.objects.create()
        raise ActionFailed("No.", code="no")

    serve(far=action(perform, database="other"))
    failure(call(ann, "far"), 409)
    assert not Remote.objects.exists()


def test_result_serializer_shows_the_stamp_that_the_feed_has(serve, transactional_db, ann):
    def perform(self, data):
        return Note.objects.create(owner=self.request.user, text="x")

    serve(make=action(perform, result_serializer_class=serializer_for(Note, ["id", "text", "last_modified"])))
    assert [result(call(ann, "make"))] == ann.data("/api/notes?_fields=text")


def test_derived_relations_take_and_show_the_sync_key(serve, ann, bob):
    serializer = keyed.serializer_for(Card, ["board"])

    def perform(self, data):
        return Card.objects.create(number=7, **data)

    serve(keyed.VIEWSETS, deal=action(perform, serializer_class=serializer, result_serializer_class=serializer))
    board = Board.objects.create(owner=ann.user)
    failure(call(bob, "deal", {"board": str(board.code)}), 400)
    failure(call(ann, "deal", {"board": board.pk}), 400)
    assert result(call(ann, "deal", {"board": str(board.code)})) == {"board": str(board.code)}


def test_repeat_of_a_key_gets_the_first_reply_and_does_nothing(serve, ann, bob):
    serve(jot=Jot, again=Jot)
    first = call(ann, "jot", {"text": "x", "_context": {"timestamp": 1}}, Idempotency_Key="one")
    repeat = call(ann, "jot", {"text": "x", "_context": {"timestamp": 2}}, Idempotency_Key="one")
    assert (result(repeat), repeat["Idempotent-Replayed"]) == (result(first), "true")
    assert "Idempotent-Replayed" not in first
    failure(call(ann, "jot", {"text": "y"}, Idempotency_Key="one"), 422)
    failure(call(ann, "again", {"text": "x"}, Idempotency_Key="one"), 422)
    assert Note.objects.count() == 1
    assert result(call(bob, "jot", {"text": "x"}, Idempotency_Key="one")) != result(first)


def test_failure_does_not_use_up_its_key(serve, ann):
    serve(jot=Jot)
    failure(call(ann, "jot", {}, Idempotency_Key="one"), 400)
    result(call(ann, "jot", {"text": "x"}, Idempotency_Key="one"))


def test_action_can_require_a_key(serve, ann):
    serve(jot=jot(requires_idempotency_key=True))
    assert failure(call(ann, "jot", {"text": "x"}), 400)["details"] == {"header": "Idempotency-Key"}
    failure(call(ann, "jot", {"text": "x"}, Idempotency_Key=""), 400)
    assert stored() == NOTHING
    result(call(ann, "jot", {"text": "x"}, Idempotency_Key="one"))


def test_calls_that_race_with_one_key_run_once(serve, transactional_db, ann):
    runs = []
    serve(count=action(lambda self, data: runs.append(1) or {"token": uuid.uuid4()}))
    callers = [Caller(ann.user) for _ in range(4)]
    replies = in_parallel(*(functools.partial(call, caller, "count", Idempotency_Key="one") for caller in callers))
    assert (len({result(reply)["token"] for reply in replies}), runs) == (1, [1])


def test_read_only_field_is_no_parameter(serve, ann):
    serve(echo=action(fields={"total": serializers.IntegerField(read_only=True)}))
    assert "no such parameter" in failure(call(ann, "echo", {"total": 1}), 400)["message"]
