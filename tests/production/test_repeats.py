"""The variables of `make test-repeats` reach the tests, and the projects that those run."""

import os
import sys

import pytest

from tests.support import manual, releases
from tests.support.servers import ROOT

pytestmark = pytest.mark.slow

#: Benchmarks choose for themselves.
SETTINGS_MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "tests").rglob("*settings.py"))
    if "benchmarks" not in path.parts and not path.name.startswith("test_")
]
PRINT_SETTING = "from django_fieldspace.conf import get_settings; print(get_settings().FAST_PATHS)"

SEEDED_TESTS = """
import pytest
from hypothesis import given, settings, strategies

@pytest.mark.parametrize("seed", [1])
def test_simulation(seed):
    print(f"\\nseed {seed}")

@settings(max_examples=5)
@given(strategies.integers())
def test_property(number):
    print(f"\\nnumber {number}")
"""


def fast_paths_of(module, **environment):
    database = "postgres://postgres@127.0.0.1/never_opened"
    environment |= {"DJANGO_SETTINGS_MODULE": module, "DATABASE_URL": database, "REPLICA_URL": database}
    return manual.run(sys.executable, "-c", PRINT_SETTING, cwd=ROOT, env=os.environ | environment).strip()


@pytest.mark.parametrize("module", SETTINGS_MODULES)
def test_fast_paths_off_reaches_each_settings_module(module):
    assert fast_paths_of(module, FAST_PATHS="off") == "False"


def test_served_project_has_fast_paths_unless_told_otherwise():
    served = "tests.support.served_settings"
    assert fast_paths_of(served, FAST_PATHS="") == "True"
    assert fast_paths_of(served, FAST_PATHS="off", FIELDSPACE='{"MAX_LIMIT": 50}') == "False"
    assert fast_paths_of(served, FAST_PATHS="off", FIELDSPACE='{"FAST_PATHS": true}') == "True"


def test_fast_paths_off_reaches_a_guides_project_that_sets_other_things(tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "FAST_PATHS_SETTING", {"FAST_PATHS": False})
    student = manual.Student(tmp_path)
    student.sh("django-admin startproject mysite .")
    for limit in (50, 60):
        student.follow(f'```python\n# mysite/settings.py, at the end\nFIELDSPACE = {{"MAX_LIMIT": {limit}}}\n```')
        printed = student.sh(f"python manage.py shell -v 0 -c '{PRINT_SETTING}; print(get_settings().MAX_LIMIT)'")
        assert printed.split() == ["False", str(limit)]


def test_fast_paths_off_reaches_a_releases_project_on_todays_package(database_url, tmp_path, monkeypatch):
    monkeypatch.setattr(releases, "FAST_PATHS_SETTING", {"FAST_PATHS": False})
    project = releases.Project.of_release(releases.RELEASES[0], tmp_path, database_url)
    assert project.on_todays_package().run(PRINT_SETTING) == "False\n"


@pytest.mark.sqlite  # It opens no database.
def test_seed_changes_the_random_cases_and_repeats_them(tmp_path):
    (tmp_path / "test_seeded.py").write_text(SEEDED_TESTS)
    (tmp_path / "conftest.py").write_text("from tests.conftest import pytest_configure, pytest_itemcollected")

    def cases(seed):
        options = ["-q", "-s", "-p", "no:cacheprovider", "-c", ROOT / "pyproject.toml"]
        environment = os.environ | {"SEED": seed}
        printed = manual.run(sys.executable, "-m", "pytest", *options, tmp_path, cwd=ROOT, env=environment)
        return [line for line in printed.splitlines() if line.startswith(("seed ", "number "))]

    usual, other = cases(""), cases("7")
    assert (usual[0], other[0]) == ("seed 1", "seed 8")
    assert usual[1:] != other[1:] == cases("7")[1:]
