"""What a client with an outbox relies on: cancelled keys, its own stamps, and receipts that cost the same."""

import threading

import pytest
from django.db import connection
from django.db.models import F
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from django_fieldspace.models.tables import Receipt
from tests.support.callers import Caller, refusal
from tests.support.stamping import MODES, stamping
from tests.testapp.api import viewset_for
from tests.testapp.models import Note, Tag

pytestmark = pytest.mark.django_db(transaction=True, databases=["default", "other"])

CREATE = {"method": "POST", "path": "/notes", "body": {"data": {"text": "a"}}}


def push(caller, key, *requests, **headers):
    body = {"atomic": True, "requests": requests or [CREATE]}
    return caller.send("POST", "/api/batch", body=body, Idempotency_Key=key, **headers)


def cancel(caller, key, **headers):
    return caller.send("POST", "/api/batch", body={"requests": [], "cancel": True}, Idempotency_Key=key, **headers)


def test_cancelled_key_can_no_longer_write(ann, bob):
    for _ in range(2):
        assert cancel(ann, "k").json() == {"responses": [], "applied": False}
    for response in (push(ann, "k"), ann.send("POST", "/api/notes", {}, Idempotency_Key="k")):
        assert refusal(response, 422)["details"]["reason"] == "key_cancelled"
    assert not Note.objects.exists()
    assert push(bob, "k").status_code == 200


def test_key_that_was_used_gives_its_ids_and_stays_good(ann, bob):
    first = push(ann, "k")
    assert cancel(ann, "k").json()["ids"] == [str(Note.objects.get().pk)]
    assert push(ann, "k").json() == first.json()
    assert cancel(bob, "k").json()["applied"] is False


def test_key_is_looked_for_in_each_of_the_routers_databases(ann):
    ann.send("POST", "/api/remotes", {}, Idempotency_Key="k")
    assert cancel(ann, "k").json()["applied"] is True


def test_caller_who_is_logged_out_is_not_told_that_their_key_is_unused(ann):
    key = "a-key-of-sixteen-characters"
    caller = ann.get("/api/sync?collections=notes")["Fieldspace-Caller"]
    push(ann, key)
    refusal(cancel(Caller(), key, Fieldspace_Caller=caller), 401)
    assert cancel(Caller(), key).json()["applied"] is False
    assert Receipt.objects.count() == 1


def test_cancelling_needs_a_key_and_no_requests(ann):
    assert (
        "Idempotency-Key"
        in refusal(ann.send("POST", "/api/batch", body={"requests": [], "cancel": True}), 400)["message"]
    )
    for body in ({"requests": [CREATE], "cancel": True}, {"requests": [], "cancel": "yes"}):
        refusal(ann.send("POST", "/api/batch", body=body, Idempotency_Key="k"), 400)
    assert not Receipt.objects.exists()


@pytest.mark.postgresql
def test_cancelling_waits_for_a_write_that_is_under_way(ann, mount_all):
    answers = []
    other_device = Caller(ann.user)

    def ask():
        answers.append(cancel(other_device, "k").json())
        connection.close()

    asking = threading.Thread(target=ask)

    def perform_create(view, serializer):
        serializer.save()
        asking.start()
        asking.join(0.3)

    mount_all(notes=viewset_for(Note, ["text"], perform_create=perform_create))
    assert push(ann, "k").status_code == 200
    asking.join()
    assert answers[0]["applied"] is True


@pytest.fixture(params=MODES)
def either_mode(request, transactional_db):
    with stamping(request.param, Note, Tag):
        yield


def test_batch_tells_the_stamps_of_all_that_it_changed(ann, mount_all, either_mode):
    def perform_create(view, serializer):
        serializer.save()
        Note.objects.filter(text="touched").update(stars=F("stars") + 1)
        Tag.objects.create(code="new")

    mount_all(notes=viewset_for(Note, ["text"], perform_create=perform_create), tags=viewset_for(Tag))
    for text in ("touched", "left"):
        Note.objects.create(owner=ann.user, text=text, stars=1)
    Tag.objects.create(code="old")
    described = ann.get("/api/sync/collections?collections=notes,tags")
    named = {"Fieldspace_Caller": described["Fieldspace-Caller"]}
    [answer] = push(ann, "k", **named).json()["responses"]
    Tag.objects.create(code="later")
    stamps = answer["headers"]["Fieldspace-Stamps"]
    spans = dict(span.split("=") for span in stamps.split(","))
    feeds = described.json()["meta"]["feeds"]

    def own(model, name, column):
        span = list(map(int, spans[feeds[name]].split("-")))
        return set(model.objects.filter(last_modified__range=span).values_list(column, flat=True))

    assert (own(Note, "notes", "text"), own(Tag, "tags", "code")) == ({"a", "touched"}, {"new"})
    assert push(ann, "k", **named).json()["responses"] == [answer]
    assert cancel(ann, "k").json()["stamps"] == stamps


def test_receipts_with_no_totals_are_summed_once(ann):
    push(ann, "first")
    caller = Receipt.objects.get().caller
    released = {"caller": caller, "answers": b"", "size": 10, "created": timezone.now()}
    Receipt.objects.bulk_create(Receipt(key=str(number), **released) for number in range(500))
    sums = []
    for key in ("second", "third"):
        with CaptureQueriesContext(connection) as queries:
            push(ann, key)
        sums.append(len([query for query in queries if "SUM(" in query["sql"]]))
    *earlier, third = Receipt.objects.order_by("pk")
    assert sums == [1, 0]
    assert (third.total_count, third.total_size) == (502, sum(receipt.size for receipt in earlier))


def test_receipts_that_were_written_side_by_side_are_all_counted(ann):
    for key in "abc":
        push(ann, key)
    second = Receipt.objects.order_by("pk")[1]
    totals = {name: getattr(second, name) for name in ("counted_to", "total_count", "total_size")}
    Receipt.objects.filter(pk__gt=second.pk).update(**totals)
    push(ann, "d")
    assert Receipt.objects.latest("pk").total_count == 3


def test_purged_receipts_stop_counting(ann, settings):
    settings.FIELDSPACE = {"MAX_IDEMPOTENCY_KEYS_PER_USER": 3}
    assert [push(ann, key).status_code for key in "abcd"] == [200, 200, 200, 429]
    Receipt.objects.order_by("pk").first().delete()
    assert [push(ann, key).status_code for key in "de"] == [200, 429]
