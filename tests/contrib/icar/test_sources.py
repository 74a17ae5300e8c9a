"""Two sources that use one sourceId."""

import pytest

from tests.support.callers import refusal
from tests.support.icar import BACKINGS, deletion, push, pushed, resource, run, stored


@pytest.fixture
def protected(configure):
    options = {"PUSH": True, "PROTECT_SOURCES": True}
    configure(DATASETS={"inbox": options, "own": {**options, "MODELS": [f"{BACKINGS}.Tags"]}})


@pytest.fixture
def warnings(caplog, django_capture_on_commit_callbacks):
    def warnings(act):
        caplog.clear()
        with django_capture_on_commit_callbacks(execute=True):
            act()
        return [record.getMessage() for record in caplog.records if record.name.endswith("takeovers")]

    return warnings


@pytest.mark.parametrize("second", [resource("7", source="scale"), deletion("7", source="scale")])
def test_by_default_the_second_source_wins_with_a_warning(root, warnings, second):
    assert warnings(lambda: pushed(root, resource("7", source="robot"))) == []
    assert warnings(lambda: pushed(root, resource("7", source="robot", name="edited"))) == []
    [warning] = warnings(lambda: pushed(root, second))
    assert "'7' at herd/1, held from 'robot' and sent by 'scale'" in warning
    assert list(stored().values()) == ([] if "isDeleted" in second["meta"] else [second])


def test_an_array_gets_one_warning(root, warnings):
    items = [resource(key, source=source) for source in ("robot", "scale") for key in "abc"]
    [warning] = warnings(lambda: pushed(root, *items))
    assert "3 item(s)" in warning


@pytest.mark.parametrize(
    "items",
    [
        [resource("new"), resource("7", source="scale")],
        [resource("new"), deletion("7", source="scale")],
        [resource("new"), resource("new", source="scale")],
    ],
)
def test_a_protected_source_is_a_conflict_and_nothing_is_stored(root, protected, items):
    pushed(root, resource("7"))
    error = refusal(push(root, *items), 409)
    assert error["details"] == {"index": 2, "path": "meta.sourceId"}
    assert "'farm'" in error["message"]
    assert stored() == {"7": resource("7")}


def test_a_sourceid_is_free_once_its_source_has_deleted_it(root, protected):
    pushed(root, resource("7"))
    assert pushed(root, deletion("7"), resource("7", source="scale")) == {"stored": 1}


def test_a_model_with_a_source_field_is_protected(root, protected):
    pushed(root, resource("tag-7", kind="tag"), dataset="own")
    refusal(push(root, resource("tag-7", kind="tag", source="scale"), dataset="own"), 409)


def test_a_pull_skips_what_is_protected_and_may_change_what_it_delivered(root, protected, remote, warnings):
    pushed(root, resource("7"))
    remote.page("1", resource("7", source="scale"), resource("8", source="robot"))
    remote.page("1")
    [warning] = warnings(lambda: run("icar_pull", remote.url, "inbox"))
    assert "were skipped" in warning
    remote.page("2", resource("8", source="scale"))
    remote.page("2")
    run("icar_pull", remote.url, "inbox")
    assert stored() == {"7": resource("7"), "8": resource("8", source="scale")}
