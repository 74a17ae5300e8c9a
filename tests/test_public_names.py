"""Programs are written against these. A line here can be added to, and never changed or removed."""

import importlib
import inspect
import re
from pathlib import Path

from django_fieldspace.conf import NAMES

MODULES = {
    *("admin", "asgi", "authentication", "feed", "filters", "manifest", "models", "pagination", "routers"),
    *("signals", "state", "testing", "viewsets", "contrib.kinto.urls", "contrib.icar.backings"),
}
METHODS = {
    "admin.SyncAdminMixin": "has_restore_permission has_hard_delete_permission",
    "feed.Feed": "changes",
    "models.LastModifiedMixin": "touch atouch",
    "models.SoftDeleteMixin": "delete restore hard_delete arestore ahard_delete",
    "models.ShareableMixin": "grant revoke agrant arevoke",
    "models.SyncQuerySet": "delete restore hard_delete touch arestore ahard_delete atouch",
    "testing.Replica": "poll step assert_exact",
    "viewsets.ResourceViewSet": "get_scopes get_principals get_reader perform_create perform_update perform_destroy",
}


def signature(thing):
    """Names, order and defaults of the parameters, where they are ours."""
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not callable(thing) or not str(getattr(function, "__module__", "")).startswith("django_fieldspace"):
        return ""
    bare = [item.replace(annotation=item.empty) for item in inspect.signature(function).parameters.values()]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature([item for item in bare if item.name != "self"])))


def public_names():
    for module_name in sorted(MODULES):
        module = importlib.import_module(f"django_fieldspace.{module_name}")
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module_name}.{name}"
            yield path + signature(thing)
            yield from (
                f"{path}.{method}{signature(getattr(thing, method))}" for method in METHODS.get(path, "").split()
            )
    yield from (f"FIELDSPACE[{name}]" for name in sorted(NAMES))


def test_public_names_and_signatures_are_pinned():
    assert list(public_names()) == Path(__file__).with_name("public_names.txt").read_text().splitlines()


def test_every_setting_is_in_the_manual():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in reference] == []
