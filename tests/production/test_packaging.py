"""The package as a user gets it: installed outside the checkout, with no extras, following the tutorial."""

import re
import sys
import zipfile

import pytest

from tests.support.manual import Student, page, run
from tests.support.servers import ROOT, required

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]  # The tutorial uses SQLite, so once is enough.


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


@pytest.fixture(scope="module")
def virtual_environment(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("env")
    run(sys.executable, "-m", "venv", folder)
    Student(folder, folder).sh(f"pip install -q --no-compile {wheel}")
    return folder


def test_tutorial_works_from_the_wheel(virtual_environment, tmp_path):
    with Student(tmp_path, virtual_environment) as student:
        student.follow(page("docs/tutorial.md"))
    assert '"deleted":true' in student.output
    assert re.search(r"event: changes\ndata: .*Buy milk", student.output)


def test_readme_works_from_a_git_url(virtual_environment, repository, tmp_path):
    with Student(tmp_path, virtual_environment) as student:
        student.sh(f"pip install -q --no-deps --force-reinstall git+file://{repository}")
        student.sh("django-admin startproject mysite .; python manage.py startapp notes")
        student.follow(page("README.md", start="## In your project", end="## Limits"))
        student.sh("""python manage.py shell -c 'User.objects.create_user("ann", password="secret")'""")
        with student.client() as client:
            created = client.post("/api/notes", json={"data": {"text": "Buy milk"}})
            assert client.get("/api/notes?_since=0").json()["data"] == [created.json()["data"]]
        assert "no issues" in student.sh("python manage.py check --database default")
