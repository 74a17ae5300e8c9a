import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.servers import ROOT, required

CLIENT = ROOT / "django_fieldspace" / "static" / "django_fieldspace" / "client"


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """A JavaScript project with this folder's scripts, into which npm has installed the client."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(Path(__file__).parent, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py*"))
    install = [required("npm"), "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline", CLIENT]
    done = subprocess.run(install, cwd=folder, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder
