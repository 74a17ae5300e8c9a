import pytest
from django.core import checks

from tests.support.icar import BACKINGS

JWT = {"SECRET": "s" * 32, "ALGORITHMS": ["HS256"], "ISSUER": "i", "AUDIENCE": "a"}


def backed_by(*names, **more):
    return {"DATASETS": {"d": {"MODELS": [f"{BACKINGS}.{name}" for name in names], **more}}}


@pytest.mark.parametrize(
    ("icar", "expected"),
    [
        ({"JWT": JWT}, None),
        (backed_by("OtherDatabase"), None),
        ({"DATASET": {}}, "E601"),
        ({"DATASETS": {"d": {"push": True}}}, "E601"),
        ({"JWT": JWT | {"ISS": "i"}}, "E601"),
        ({"DATASETS": []}, "E602"),
        ({"DATASETS": {"d": None}}, "E602"),
        ({"DATASETS": {"d": {"MODELS": "a.B"}}}, "E602"),
        ({"DATASETS": {"d": {"STORES": ["A"]}}}, "E602"),
        ({"PAGE_SIZE": 0}, "E602"),
        ({"JWT": JWT | {"JWKS_URL": "http://keys.example/"}}, "E602"),
        ({"DATASETS": {"a b": {}}}, "E603"),
        ({"DATASETS": {"d": {"STORES": []}}}, "E604"),
        ({"SOURCE": ""}, "E605"),
        (backed_by("Missing"), "E606"),
        (backed_by("Location"), "E606"),
        (backed_by("ModelBacking"), "E606"),
        (backed_by("Unsynced"), "E606"),
        (backed_by("Nowhere"), "E607"),
        (backed_by("Tasks", "SameIds"), "E608"),
        (backed_by("OtherDatabase", PUSH=True), "E609"),
        (backed_by("Tags", PROTECT_SOURCES=True), None),
        (backed_by("Tasks", PROTECT_SOURCES=True), "E614"),
        (backed_by("Tags", PROTECT_SOURCES="yes"), "E602"),
        ({"JWT": {"SECRET": JWT["SECRET"]}}, "E611"),
        ({"JWT": JWT | {"PUBLIC_KEY": "k"}}, "E611"),
        ({"JWT": JWT | {"ALGORITHMS": ["HS256", "none"]}}, "E612"),
        ({"JWT": JWT | {"SECRET": None, "PUBLIC_KEY": "k", "ALGORITHMS": ["RS256"]}}, "E612"),
        ({"SCHEMAS": "no/such/folder"}, "E613"),
        ({"JWT": JWT | {"SECRET": "short"}}, "W601"),
    ],
)
def test_a_mistake_in_the_settings_is_reported_with_a_hint(configure, icar, expected):
    configure(**icar)
    found = [message for message in checks.run_checks(databases=[]) if message.id[-3] == "6"]
    assert [message.id for message in found] == ([f"fieldspace.{expected}"] if expected else [])
    assert all(message.hint for message in found)


@pytest.mark.parametrize(
    "icar", [{"JWT": "hunter2"}, {"JWT": {"SECRET": b"hunter2"}}, [{"JWT": {"SECRET": "hunter2"}}]]
)
def test_a_misplaced_secret_is_not_printed(settings, icar):
    settings.FIELDSPACE = {"ICAR": icar}
    [message] = [str(message) for message in checks.run_checks(databases=[]) if message.id[-4:] in ("E002", "E602")]
    assert "not valid" in message
    assert "hunter2" not in message
