"""The package as a user gets it: installed outside the checkout, with no extras, following the tutorial."""

import os
import re
import subprocess
import sys
import zipfile

import pytest

from tests.servers import ROOT, free_port, required, running

pytestmark = pytest.mark.sqlite  # The tutorial uses SQLite, so once is enough.


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a git repository of its own, so that uncommitted work is tested too."""
    folder, git = tmp_path_factory.mktemp("repository"), required("git")
    run(git, "init", "-q", folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["add", "-A"], ["commit", "-qm", "test"]):
        run(git, *identity, f"--git-dir={folder / '.git'}", f"--work-tree={ROOT}", *command, cwd=ROOT)
    run(git, "checkout", "-q", ".", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, repository)
    return next(folder.glob("*.whl"))


def test_wheel_has_the_package_and_nothing_else(wheel, repository):
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == set(run("git", "ls-files", "django_fieldspace", cwd=repository).split())
    assert {"django_fieldspace/py.typed", "django_fieldspace/migrations/0001_initial.py"} < packed


def test_tutorial_works_from_the_wheel_and_the_git_url_installs(wheel, repository, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    (project := tmp_path / "project").mkdir()
    environment = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    environment |= {"PATH": f"{tmp_path / 'env' / 'bin'}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    options, port = {"cwd": project, "env": environment}, free_port()
    run("pip", "install", "-q", "--no-compile", wheel, **options)

    def follow(blocks):
        output = ""
        for index, (language, code) in enumerate(blocks):
            if language == "python":
                path, at_end = re.match(r"# ([\w/.]+)(, at the end)?", code).groups()
                with (project / path).open("a" if at_end else "w") as file:
                    file.write(code)
            elif code.startswith("daphne"):
                with running(code.split(), port, tmp_path / "daphne.log", **options):
                    return output + follow(blocks[index + 1 :])
            else:
                output += run("bash", "-ec", code, **options)
        return output

    tutorial = (ROOT / "docs" / "tutorial.md").read_text().replace("8000", str(port))
    output = follow(re.findall(r"```(\w+)\n(.*?)```", tutorial, re.S))
    assert '"deleted":true' in output
    assert re.search(r"event: changes\ndata: .*Buy milk", output)

    run("pip", "install", "-q", "--no-deps", "--force-reinstall", f"git+file://{repository}", **options)
    assert "no issues" in run("python", "manage.py", "check", "--database", "default", **options)
