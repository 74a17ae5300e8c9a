import pytest

from tests.support.releases import RELEASES, Project
from tests.support.servers import scratch_database


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    """A release's example project on that release's package, with an empty database."""
    folder = tmp_path_factory.mktemp("release")
    with scratch_database(folder) as url:
        yield Project.of_release(request.param, folder, url)
