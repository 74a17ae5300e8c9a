"""The companion packages, for real, in a project of their own."""

import importlib.util
import os
import subprocess
import sys

import pytest

from tests.support.releases import RELEASES, extract
from tests.support.servers import ROOT, missing

pytestmark = pytest.mark.slow

SETTINGS = "tests.companions.shop.settings"
TRIGGERS = """
from django_fieldspace.backends.transactions import tracker_for
print(sorted({trigger.table for trigger in tracker_for("default").installed().values() if "histor" in trigger.table}))
"""


@pytest.fixture(autouse=True)
def packages():
    names = "auditlog import_export model_utils modeltranslation ordered_model reversion simple_history treebeard"
    for name in names.split():
        if importlib.util.find_spec(name) is None:
            missing(name)


def run(*arguments, folder=ROOT, **environment):
    command = [sys.executable, "-m", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_scenarios_pass_with_the_packages_installed():
    assert " passed" in run(
        "pytest", "-q", "-p", "no:cacheprovider", "--ds", SETTINGS, "tests/companions/shop/scenarios.py"
    )


def test_one_migration_frees_the_history_tables_of_the_first_release(database_url, tmp_path):
    released = extract(next(iter(RELEASES)), tmp_path / "released", "django_fieldspace")
    project = tmp_path / "project"
    (project / "shop_migrations").mkdir(parents=True)
    (project / "shop_migrations" / "__init__.py").touch()

    def manage(package_folder, *arguments):
        return run(
            "django",
            *arguments,
            folder=project,
            PYTHONPATH=os.pathsep.join([str(package_folder), str(ROOT)]),
            DJANGO_SETTINGS_MODULE=SETTINGS,
            DATABASE_URL=database_url,
            SHOP_MIGRATIONS="shop_migrations",
            **({"FAST_PATHS": ""} if package_folder == released else {}),  # It has no such setting.
        )

    manage(released, "makemigrations", "shop")
    manage(released, "migrate")
    assert "shop_historicalproduct" in manage(released, "shell", "-v", "0", "-c", TRIGGERS)
    operations = [line for line in manage(ROOT, "makemigrations", "shop").splitlines() if line.startswith("    ")]
    assert operations
    assert [line for line in operations if "Alter field" not in line or "on historical" not in line] == []
    manage(ROOT, "migrate")
    assert manage(ROOT, "shell", "-v", "0", "-c", TRIGGERS) == "[]\n"
