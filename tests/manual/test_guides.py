"""The manual's guides, followed block by block against real servers."""

import shutil

import pytest

from tests.support.manual import Student, page
from tests.support.servers import required

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]  # The guides use SQLite, so once is enough.


@pytest.fixture(scope="module")
def tutorial_project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    Student(folder).follow(page("docs/tutorial.md", end="## Use it"))
    return folder


@pytest.fixture(scope="module")
def student(tutorial_project, tmp_path_factory):
    with Student(shutil.copytree(tutorial_project, tmp_path_factory.mktemp("student") / "project")) as student:
        yield student


@pytest.mark.parametrize("name", ["records", "query", "models", "related", "files", "security", "scopes", "polling"])
def test_guide_that_goes_on_from_the_tutorial_is_true(name, tutorial_project, tmp_path):
    with Student(shutil.copytree(tutorial_project, tmp_path / "project")) as student:
        student.follow(page(f"docs/{name}.md"))


GUARDED = """
```python
# mysite/urls.py, at the end
from rest_framework_guardian.filters import ObjectPermissionsFilter

guarded = FieldSpaceRouter()
for model in (models.Order, models.Drawing):
    viewset = type(model.__name__, (views.viewset_for(model),), {"filter_backends": [ObjectPermissionsFilter]})
    guarded.register(model.__name__, viewset)
urlpatterns += [path("guarded/", include(guarded.urls))]
```
"""


def test_access_recipes_are_true_and_guardians_filter_gets_a_warning_without_rules(tutorial_project, tmp_path):
    with Student(shutil.copytree(tutorial_project, tmp_path / "project")) as student:
        student.follow(page("docs/access.md") + GUARDED)
        found = student.sh("python manage.py check 2>&1")
    assert "Order: (fieldspace.W323)" in found
    assert "identified 1 issue" in found


def test_app_is_changed_without_losing_an_offline_edit(tutorial_project, tmp_path):
    required("npm")
    with Student(shutil.copytree(tutorial_project, tmp_path / "project")) as student:
        student.follow(page("docs/changing.md"))


def test_existing_project_is_adopted_and_its_test_finds_the_undeclared_tags(tmp_path):
    with Student(tmp_path) as student:
        student.follow(page("docs/adoption.md", end="It fails, and names"))
        with pytest.raises(AssertionError, match="taggit_tag"):
            student.sh("python manage.py makemigrations links; python manage.py test")
        student.sh("rm links/migrations/0002*")
        student.follow(page("docs/adoption.md", start="It fails, and names"))


LIST = "```http\nGET /api/notes\n```\n```http\nHTTP/1.1 {}\n```"


@pytest.mark.parametrize(
    "text",
    [
        "```pycon\n>>> Note.objects.count()\n1\n```",
        "```console\n$ echo one\ntwo…\n```",
        "```diff\n# notes/models.py\n-absent\n+present\n```",
        LIST.format("404 Not Found"),
        LIST.format("200 OK\nTotal-Records: 1"),
        LIST.format('200 OK\n\n{"data": ["…"]}'),
        LIST.format('200 OK\n\n{"meta": {"total": 0}}'),
    ],
)
def test_page_that_is_wrong_fails(text, student):
    with pytest.raises(AssertionError):
        student.follow(text)
