import json

import pytest
from django.core.management import CommandError

from tests.support.icar import CONTEXT, Follower, pushed, resource, run, stored

pytestmark = pytest.mark.django_db


@pytest.fixture
def load(tmp_path):
    def load(content, *options, dataset="inbox"):
        (path := tmp_path / "cows.json").write_bytes(
            content if isinstance(content, bytes) else json.dumps(content).encode()
        )
        return run("icar_import", path, dataset, *options)

    return load


def test_the_published_examples_come_back_intact(root, third_party_data):
    folder, expected = third_party_data / "icar" / "examples", []
    files = {
        "icarMilkingDryOffEventResource": (folder / "exampleDryOffEventResources_Finland.json", ""),
        "icarReproInseminationEventResource": (folder / "exampleInseminationEventResources_Finland.json", "ai-"),
    }
    assert sorted(folder.iterdir()) == sorted(path for path, _ in files.values())
    for kind, (path, prefix) in files.items():
        command = ["icar_import", path, "inbox", "--type", kind, "--source-id-from-id"]
        if prefix:  # The two files use one id for different events.
            with pytest.raises(CommandError, match="--id-prefix"):
                run(*command)
        run(*command, "--id-prefix", prefix)
        for item in json.loads(path.read_bytes())["member"]:
            expected.append(item | {"resourceType": kind, "meta": item["meta"] | {"sourceId": prefix + item["id"]}})
    assert Follower(root).poll() == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_ordinary_variants_of_a_file_read_alike(load, encoding, newline):
    text = json.dumps({"member": [cow := resource("ä", name="Päivikki")]}, indent=2, ensure_ascii=False) + "\n"
    assert "1 stored" in load(text.replace("\n", newline).encode(encoding))
    assert stored() == {"ä": cow}


def test_a_code_page_is_read_only_when_named(load):
    raw = json.dumps([cow := resource("a", name="Päivikki")], ensure_ascii=False).encode("cp1252")
    with pytest.raises(CommandError, match="--encoding"):
        load(raw)
    load(raw, "--encoding", "cp1252")
    assert stored() == {"a": cow}


def test_options_supply_only_what_is_missing(load):
    options = ["--type", "t", "--source", "s", "--location", "herd/9", "--source-id-from-id"]
    load([CONTEXT, {"id": 7}, resource("a", id="b"), {"id": "@continuation", "token": "x"}], *options)
    assert stored() == {"7": resource("7", 9, kind="t", source="s", id=7), "a": resource("a", id="b")}


def test_a_long_file_keeps_its_order_and_loads_again_without_changes(load, root, monkeypatch):
    monkeypatch.setattr("django_fieldspace.contrib.icar.management.commands.icar_import.BATCH", 2)
    items = [resource("a", n=1), *map(resource, "dcb"), resource("a", n=2)]
    load(items)
    follower = Follower(root)
    assert follower.poll() == items[1:]
    assert "4 unchanged" in load(items)
    assert follower.poll() == []


def test_a_fault_in_a_late_batch_imports_nothing(load, root, monkeypatch):
    monkeypatch.setattr("django_fieldspace.contrib.icar.management.commands.icar_import.BATCH", 1)
    pushed(root, resource("taken"), dataset="second")
    with pytest.raises(CommandError, match=r"Item 2, meta\.sourceId"):
        load([resource("a"), resource("b"), resource("taken")])
    assert stored() == {}


def test_a_reload_replaces_the_dataset_and_forces_a_full_sync(load, root):
    load([resource("a"), resource("b")])
    pushed(root, resource("other"), dataset="second")
    follower = Follower(root).caught_up()
    load([resource("b"), resource("c")], "--replace")
    assert (sorted(follower.caught_up().held), follower.full_syncs, list(stored("second"))) == (
        ["b", "c"],
        1,
        ["other"],
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", [], "not valid JSON"),
        ({"cows": []}, [], "'member' array"),
        ([{}], [], "Item 0, resourceType.*--type"),
        ([resource(None)], [], "--source-id-from-id"),
        ([resource(None)], ["--source-id-from-id"], "Item 0, id"),
        ([resource(None, id="1"), resource(None, 2, id="1")], ["--source-id-from-id"], "Item 0 has the same id"),
        ([], ["--encoding", "hex"], "not a text encoding"),
        ([], ["--location", "990000001"], "scheme/id"),
    ],
)
def test_a_file_that_cannot_be_imported_says_why(load, content, options, message):
    with pytest.raises(CommandError, match=message):
        load(content, *options)
