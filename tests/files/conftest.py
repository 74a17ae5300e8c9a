import pytest

from tests.support.uploads import Papers


@pytest.fixture
def media(settings, tmp_path):
    """Gives what the storage holds, by name."""
    settings.MEDIA_ROOT = tmp_path / "media"
    settings.MEDIA_URL = "/media/"

    def held():
        files = [path for path in settings.MEDIA_ROOT.rglob("*") if path.is_file()]
        return {str(path.relative_to(settings.MEDIA_ROOT)): path.read_bytes() for path in files}

    return held


@pytest.fixture
def serve(mount_all, media):
    """Serve the papers, with these attributes on their viewset."""

    def serve(**attributes):
        mount_all(papers=type("Papers", (Papers,), attributes))

    serve()
    return serve
