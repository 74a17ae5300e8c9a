"""Runs the scenarios of a project that declares dependencies, with the real django-taggit."""

import importlib.util
import subprocess
import sys

import pytest

from tests.support.servers import ROOT, missing

pytestmark = pytest.mark.slow

PROJECT = "tests.depending.press"
SCENARIOS = [f"tests/depending/press/{name}.py" for name in ("changes", "races", "mistakes")]


def test_scenarios_pass():
    if importlib.util.find_spec("taggit") is None:
        missing("django-taggit")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--ds", f"{PROJECT}.settings"]
    done = subprocess.run([*command, *SCENARIOS], cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
