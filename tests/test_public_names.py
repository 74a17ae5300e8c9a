"""Programs are written against the lines of public_names.txt. Add to them, and never change or remove one.

A line is all that a new name needs, in any place in the file. Paths are below `django_fieldspace`.

    feed.Feed(source, audience=None)        a name, with its parameters where they are ours
    viewsets.ResourceViewSet.x = False      an option and its default
    viewsets.ResourceViewSet.x is not set   an option that is None, or that only a subclass defines
    FIELDSPACE[PAGE_SIZE]                   a setting
    conf.EXPOSE_HEADERS has ETag            a header for CORS
    manage.py icar_pull --retries=5         a command's arguments, or one option and its default
    route thing-list at /things             a route's name
    migrations write ...                    what `makemigrations` puts into a project's files
"""

import argparse
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from django.apps import apps
from django.core.management import get_commands, load_command_class
from django.db.migrations.state import ModelState
from django.db.migrations.writer import MigrationWriter
from django.db.models import Q
from django.urls import URLPattern, include, path, reverse

from django_fieldspace import conf
from django_fieldspace.access import Rule
from django_fieldspace.api.fastpath import presenter
from django_fieldspace.contrib.gpodder import urls as gpodder_urls
from django_fieldspace.contrib.icar import urls as icar_urls
from django_fieldspace.contrib.kinto.urls import kinto_urls
from django_fieldspace.manifest import manifest_path
from django_fieldspace.models import LiveManager, ShareableMixin, SyncModel, SyncQuerySet, UniqueAmongLive
from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.support.releases import RELEASES, extract
from tests.support.servers import ROOT

PACKAGE = "django_fieldspace"
PINNED = Path(__file__).with_name("public_names.txt").read_text().splitlines()
DOTTED_PATH = re.compile(rf"\b{PACKAGE}(?:\.\w+)+")
IMPORT = re.compile(rf"from ({PACKAGE}[\w.]*) import (\([^)]*\)|[\w, ]+)")


def resolve(name):
    return pkgutil.resolve_name(f"{PACKAGE}.{name}")


def signature(thing):
    """Names, order and defaults of the parameters, where they are ours."""
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not callable(thing) or not str(getattr(function, "__module__", "")).startswith(PACKAGE):
        return ""
    bare = [item.replace(annotation=item.empty) for item in inspect.signature(function).parameters.values()]
    parameters = [item for item in bare if item.name != "self"]
    if [item.kind for item in parameters] == [inspect.Parameter.VAR_KEYWORD]:  # It passes them all on.
        return ""
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(parameters)))


def name_in(line):
    return re.match(r"[\w.]+", line)[0]


def as_it_is_today(line):
    """The line for a Python name, written anew from the code."""
    name = name_in(line)
    if line.endswith(" is not set"):
        owner, _, option = name.rpartition(".")
        if getattr(resolve(owner), option, None) is None:
            return line
    if line.startswith(f"{name} "):
        return f"{name} = {resolve(name)!r}"
    return name + signature(resolve(name))


def setting_lines():
    return {f"FIELDSPACE[{name}]" for name in conf.NAMES}


def header_lines():
    return {
        f"conf.{name} has {header}" for name in ("ALLOW_HEADERS", "EXPOSE_HEADERS") for header in getattr(conf, name)
    }


def command_lines():
    lines = set()
    for name, app in get_commands().items():
        if app.startswith(PACKAGE):
            parser = argparse.ArgumentParser(add_help=False)
            load_command_class(app, name).add_arguments(parser)
            lines.update(parser_lines(f"manage.py {name}", parser))
    return lines


def parser_lines(command, parser):
    usage = command
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from parser_lines(f"{command} {name}", subparser)
        elif not action.option_strings:
            usage += f" <{action.dest}>{action.nargs or ''}"
        elif action.dest != "help":
            yield from (f"{command} {flag}{value_of(action)}" for flag in action.option_strings)
    yield usage


def value_of(option):
    if option.nargs == 0:
        return ""
    if option.required:
        return "=<required>"
    if option.default in (None, "", []):
        return "=<value>"
    return f"={option.default}"


def route_lines():
    router = FieldSpaceRouter()
    router.register("things", ResourceViewSet, "thing")
    mounts = (
        path("", include(router.urls)),
        path("v1/", include(kinto_urls(router))),
        path("", include([manifest_path(router)])),
        path("", include(gpodder_urls)),
        path("", include(icar_urls)),
    )
    lines = set()
    for mount in mounts:
        named = [route for route in mount.url_patterns if isinstance(route, URLPattern) and route.name]
        for route in named:
            name = ":".join(filter(None, [mount.namespace, route.name]))
            arguments = {group: group.upper() for group in route.pattern.regex.groupindex}
            lines.add(f"route {name} at {reverse(name, mounts, kwargs=arguments)}")
    return lines


def migration_lines():
    scoped_position = SyncModel._meta.get_field("sync_position").clone()
    scoped_position.scope = "owner"
    ruled_position = SyncModel._meta.get_field("sync_position").clone()
    ruled_position.readers, ruled_position.writers = ["a"], [Rule("b", when=Q(c=1))]
    things = [
        ruled_position,
        *SyncModel._meta.fields,
        *ShareableMixin._meta.fields,
        scoped_position,
        UniqueAmongLive(fields=["a"], name="b"),
        UniqueAmongLive(fields=["a"], name="b", violation_error_code="c", violation_error_message="d"),
        LiveManager(),
        SyncQuerySet.as_manager(),
    ]
    return {f"migrations write {MigrationWriter.serialize(thing)[0]}" for thing in things}


#: How each kind of line begins, and what lists all of that kind. Any other line is a Python name.
LISTS = {
    "FIELDSPACE[": setting_lines,
    ("conf.ALLOW_HEADERS has ", "conf.EXPOSE_HEADERS has "): header_lines,
    "manage.py ": command_lines,
    "route ": route_lines,
    "migrations write ": migration_lines,
}
NAME_LINES = [line for line in PINNED if not any(line.startswith(start) for start in LISTS)]
PINNED_NAMES = {name_in(line) for line in NAME_LINES}


def documented_paths(folder):
    """What the manual imports, and each dotted path in its settings, URLs and prose."""
    text = "\n".join(page.read_text() for page in [folder / "README.md", *(folder / "docs").rglob("*.md")])
    paths = set(DOTTED_PATH.findall(text))
    for module, names in IMPORT.findall(text):
        paths.update(f"{module}.{name}" for name in re.findall(r"(\w+)(?: as \w+)?", names))
    assert {f"{PACKAGE}.models.SyncModel", f"{PACKAGE}.contrib.icar.urls", f"{PACKAGE}.state"} < paths
    return paths


def unimportable(paths):
    failures = []
    for dotted_path in sorted(paths):
        try:
            pkgutil.resolve_name(dotted_path)
        except (ImportError, AttributeError):
            failures.append(dotted_path)
    return failures


def test_public_names_signatures_and_defaults_are_as_pinned():
    assert [as_it_is_today(line) for line in NAME_LINES] == NAME_LINES


def test_every_export_of_a_public_module_is_pinned():
    owners = {name.rpartition(".")[0] for name in PINNED_NAMES} - {""}
    exported = {f"{owner}.{name}" for owner in owners for name in getattr(resolve(owner), "__all__", ())}
    assert exported - PINNED_NAMES == set()


@pytest.mark.parametrize(("start", "lines"), LISTS.items(), ids=[lines.__name__ for lines in LISTS.values()])
def test_all_of_a_kind_are_pinned_and_none_is_gone(start, lines):
    assert lines() == {line for line in PINNED if line.startswith(start)}


def test_every_path_that_a_migration_names_is_pinned():
    texts = [file.read_text() for file in (ROOT / PACKAGE).rglob("migrations/*.py")]
    texts += migration_lines()
    for model in apps.get_models():
        state = ModelState.from_model(model)
        bases = [base for base in state.bases if not isinstance(base, str)]
        texts.append(MigrationWriter.serialize([state.fields, state.options, state.managers, bases])[0])
    paths = {found for text in texts for found in DOTTED_PATH.findall(text)}
    names = {found.removeprefix(f"{PACKAGE}.").removesuffix(".as_manager") for found in paths}
    assert "models.state.validate_name" in names
    assert {name for name in names - PINNED_NAMES if not inspect.ismodule(resolve(name))} == set()


def test_every_path_in_the_manual_can_be_imported():
    assert unimportable(documented_paths(ROOT) - {presenter.logger.name}) == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_path_in_a_releases_manual_can_still_be_imported(release, tmp_path):
    paths = documented_paths(extract(release, tmp_path, "README.md", "docs"))
    assert unimportable(paths - {presenter.logger.name}) == []


@pytest.mark.parametrize("release", RELEASES)
def test_no_line_of_a_release_is_changed_or_removed(release, tmp_path):
    released = extract(release, tmp_path, "tests/public_names.txt") / "tests" / "public_names.txt"
    assert set(released.read_text().splitlines()) - set(PINNED) == set()


def test_every_setting_is_in_the_manual():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in conf.NAMES if f"`{name}`" not in reference] == []
