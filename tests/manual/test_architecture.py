"""The architecture page matches the tree."""

import re

from tests.support.servers import ROOT

PACKAGE = ROOT / "django_fieldspace"
PAGE = (ROOT / "docs/architecture.md").read_text()


def test_each_path_that_it_names_exists():
    roots = (ROOT, PACKAGE, PACKAGE / "backends", PACKAGE / "static/django_fieldspace/client")
    named = set(re.findall(r"`([\w/]+(?:\.py|\.js|/))`", PAGE)) - {"site/", "icar/", "fieldspace/"}
    assert len(named) > 40
    assert {name for name in named if not any((root / name).exists() for root in roots)} == set()


def test_it_names_each_package_of_the_core():
    packages = [path.parent for pattern in ("*/__init__.py", "api/*/__init__.py") for path in PACKAGE.glob(pattern)]
    names = {f"`{package.relative_to(PACKAGE)}/`" for package in packages} - {"`api/`", "`migrations/`"}
    assert {name for name in names if name not in PAGE} == set()
