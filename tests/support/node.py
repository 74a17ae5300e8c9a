"""JavaScript projects in scratch folders, with the client installed."""

import os
import subprocess

from tests.support.servers import ROOT, required

CLIENT = ROOT / "django_fieldspace" / "static" / "django_fieldspace" / "client"


def run(project, *command, seconds=300, **environment):
    options = {"cwd": project, "env": os.environ | environment}
    done = subprocess.run(command, capture_output=True, text=True, timeout=seconds, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def npm(project, *arguments):
    options = ["--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    run(project, required("npm"), *options, *arguments, seconds=240)
