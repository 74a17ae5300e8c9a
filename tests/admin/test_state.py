"""State sections, as indented JSON."""

import html

import pytest

from django_fieldspace import state
from django_fieldspace.models.state import StateSection
from tests.admin.sites import form_of, page_of, restore, staff

INDENTED = html.escape('{\n  "title": "<Å>"\n}')


@pytest.fixture
def section(db, settings):
    item = {"type": "object", "properties": {"id": {"type": "string"}}}
    schema = {"type": "object", "properties": {"items": {"type": "array", "items": item}}}
    settings.FIELDSPACE = {"STATE_SECTIONS": {"queue": {"schema": schema}}}
    state.replace("queue", {"title": "<Å>"})
    return StateSection.objects.get()


def test_section_is_added_and_edited(root):
    url = f"{page_of(StateSection)}add/"
    for form, problem in [
        ({"name": "ws", "value": "{}"}, "cannot name a section"),
        ({"name": "a", "value": "[1]"}, "JSON object"),
        ({"name": "a", "value": "{}", "owner": "nobody"}, "no user with this ID"),
    ]:
        assert problem in root.post(url, form).text
    root.post(url, {"name": "playback", "value": '{"at": 1}'})
    assert "already such a section" in root.post(url, {"name": "playback", "value": "{}"}).text
    root.post(form_of(StateSection.objects.get()), {"name": "other", "owner": root.user.pk, "value": '{"at": 2}'})
    assert root.get("/api/state").json()["state"] == {"playback": {"at": 2}}
    assert StateSection.objects.get().owner == ""


def test_value_is_indented_for_editors_viewers_and_once_deleted(root, ann, section):
    assert f"{INDENTED}</textarea>" in root.get(form_of(section)).text
    assert f"{INDENTED}</pre>" in staff(ann, "view_statesection").get(form_of(section)).text
    state.delete("queue")
    assert f"{INDENTED}</pre>" in root.get(form_of(section)).text
    restore(root, section)
    assert state.get("queue") == {"title": "<Å>"}


@pytest.mark.parametrize(
    ("typed", "problem"),
    [
        ('{"items": [{"id": "a"},\n   {"id": 2}]}', "At $.items[1].id: 2 is not of type 'string'"),
        ('{\n  "a": 1\n  "b": 2}', "Line 3, column 3"),
        ('{"a": NaN}', "NaN is not a JSON number"),
        ('{"a": "x\\u0000"}', "a NUL character"),
        ("[" * 100_000, "MAX_JSON_DEPTH"),
        ("null", "JSON object"),
    ],
    ids=["schema", "syntax", "nan", "nul", "deep", "null"],
)
def test_error_says_where_and_the_text_comes_back_as_typed(root, section, typed, problem):
    page = root.post(form_of(section), {"value": typed})
    [error] = page.context["adminform"].form.errors["value"]
    assert problem in error
    assert f"{html.escape(typed)}</textarea>" in page.text
    assert state.get("queue") == {"title": "<Å>"}
