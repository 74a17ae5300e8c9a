import shutil
from pathlib import Path

import pytest

from tests.support.node import CLIENT, npm
from tests.support.servers import Server, scratch_database

SITE = {"DJANGO_SETTINGS_MODULE": "tests.client.site.settings"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with scratch_database(folder) as url, Server(url, folder, **SITE) as started:
        yield started


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """A JavaScript project with this folder's scripts, into which npm has installed the client."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(Path(__file__).parent, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py*"))
    npm(folder, "install", CLIENT)
    return folder
