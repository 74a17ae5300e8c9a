import time
import uuid
from email.utils import parsedate_to_datetime

import pytest

from tests.support.callers import refusal
from tests.testapp.models import Note

NOTES = "/api/notes"
SPELLINGS = ['"{}"', "{}", 'W/"{}"', '"1", "{}"', ' "{}" ,']


@pytest.fixture
def note(ann):
    return ann.create(NOTES, text="hello")


@pytest.mark.parametrize("spelling", [*SPELLINGS, "*"])
@pytest.mark.parametrize("path", ["", "/{id}"])
def test_unchanged_is_304(ann, note, path, spelling):
    response = ann.send("GET", NOTES + path.format(**note), If_None_Match=spelling.format(note["last_modified"]))
    assert (response.status_code, response.content) == (304, b"")
    assert (response["ETag"], response["Cache-Control"]) == (f'"{note["last_modified"]}"', "private, no-cache")


@pytest.mark.parametrize("path", ["", "/{id}"])
@pytest.mark.parametrize("tag", ['"1"', '"abc123"', '"*"'])
def test_other_etag_is_no_match(ann, note, path, tag):
    assert ann.send("GET", NOTES + path.format(**note), If_None_Match=tag).status_code == 200
    assert refusal(ann.send("GET", NOTES + path.format(**note), If_Match=tag), 412)["code"] == "precondition_failed"


@pytest.mark.parametrize("spelling", [*SPELLINGS, "*"])
@pytest.mark.parametrize("method", ["GET", "PUT", "PATCH", "DELETE"])
def test_matching_if_match_lets_the_request_through(ann, note, method, spelling):
    response = ann.send(method, f"{NOTES}/{note['id']}", {}, If_Match=spelling.format(note["last_modified"]))
    assert response.status_code == 200


@pytest.mark.parametrize("headers", [{"If_Match": '"1"'}, {"If_None_Match": "*"}])
@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
def test_failed_precondition_shows_the_record_and_changes_nothing(ann, note, method, headers):
    error = refusal(ann.send(method, f"{NOTES}/{note['id']}", {"text": "x"}, **headers), 412)
    assert [error["details"]["existing"]] == ann.data(NOTES) == [note]


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize(("method", "with_stamp"), [("GET", 404), ("PUT", 412), ("PATCH", 404), ("DELETE", 404)])
def test_if_match_on_a_missing_record(ann, note, method, with_stamp, deleted):
    Note.objects.all().delete()
    url = f"{NOTES}/{note['id'] if deleted else uuid.uuid4()}"
    assert refusal(ann.send(method, url, {}, If_Match="*"), 412)["details"] == {}
    assert (
        "existing" not in refusal(ann.send(method, url, {}, If_Match=str(note["last_modified"])), with_stamp)["details"]
    )


def test_post_takes_the_collections_etag(ann, bob, note):
    etag = ann.get(NOTES)["ETag"]
    bob.create(NOTES)
    refusal(ann.send("POST", NOTES, {}, If_None_Match=etag), 412)
    assert ann.send("POST", NOTES, {}, If_Match=etag).status_code == 201
    refusal(ann.send("POST", NOTES, {}, If_Match=etag), 412)
    assert ann.send("POST", NOTES, {}, If_Match="*", If_None_Match="*").status_code == 201


@pytest.mark.parametrize("value", ["yesterday", "", '"1', "* , 1"])
def test_malformed_precondition_is_refused(ann, note, value):
    assert "If-Match" in refusal(ann.send("DELETE", f"{NOTES}/{note['id']}", If_Match=value), 400)["message"]


def test_collection_etag_ignores_filters_and_what_the_caller_cannot_see(ann, bob, note):
    gone = ann.create(NOTES)
    etag = ann.send("DELETE", f"{NOTES}/{gone['id']}")["ETag"]
    bob.send("DELETE", f"{NOTES}/{bob.create(NOTES)['id']}")
    Note.all_objects.filter(deleted=True).update(text="edited in the bin")
    Note.all_objects.filter(deleted=True).hard_delete()
    for query in ("", "?text=nothing", "?_since=0", f"?_since={etag}", "?_limit=1"):
        assert ann.get(NOTES + query)["ETag"] == etag


def test_empty_collection_has_a_steady_etag_that_works_as_a_cursor(ann):
    etag = ann.get(NOTES)["ETag"]
    assert ann.send("GET", NOTES, If_None_Match=etag).status_code == 304
    note = ann.create(NOTES)
    assert ann.data(f"{NOTES}?_since={etag}") == [note]


def test_last_modified_header_is_capped_at_now(ann):
    old = ann.create(NOTES, last_modified=1430222877724)
    assert ann.get(f"{NOTES}/{old['id']}")["Last-Modified"] == "Tue, 28 Apr 2015 12:07:57 GMT"
    ann.create(NOTES, last_modified=int(time.time() * 1000) + 3_600_000)
    assert parsedate_to_datetime(ann.get(NOTES)["Last-Modified"]).timestamp() <= time.time()


def test_later_pages_repeat_the_first_etag_but_if_match_sees_the_change(ann, note):
    ann.create(NOTES)
    first = ann.get(f"{NOTES}?_limit=1")
    ann.create(NOTES)
    assert ann.get(first["Next-Page"])["ETag"] == first["ETag"]
    refusal(ann.send("GET", first["Next-Page"], If_Match=first["ETag"]), 412)
