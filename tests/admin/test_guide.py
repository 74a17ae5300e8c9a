"""The admin's guide, followed in the tutorial's project."""

import pytest

from tests.support.manual import Student, page

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]


def test_guide_is_true(tmp_path):
    with Student(tmp_path) as student:
        student.follow(page("docs/tutorial.md", end="## Use it"))
        student.follow(page("docs/admin.md"))
        student.sh("python manage.py check --fail-level WARNING")
