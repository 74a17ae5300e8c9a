"""Multipart bodies, written by hand so that they can be wrong, and a viewset with files."""

import json

from django_fieldspace.viewsets import ResourceViewSet
from tests.files.models import Paper
from tests.testapp.api import serializer_for

PAPERS = "/api/papers"
MULTIPART = "multipart/form-data; boundary=frontier"


class Papers(ResourceViewSet):
    queryset = Paper.objects.all()
    serializer_class = serializer_for(Paper, ["title", "code", "folder", "scan", "picture"])


def part(name, content):
    """A tuple is a file's name and bytes. Anything else but bytes is sent as JSON."""
    header = f'Content-Disposition: form-data; name="{name}"'.encode()
    if isinstance(content, tuple):
        file_name, content = content
        header += b'; filename="%s"' % (file_name if isinstance(file_name, bytes) else file_name.encode())
    if not isinstance(content, bytes):
        content = json.dumps(content, ensure_ascii=False).encode()
    return b"--frontier\r\n" + header + b"\r\n\r\n" + content + b"\r\n"


def form(*raw, **parts):
    return b"".join([*raw, *(part(name, content) for name, content in parts.items())]) + b"--frontier--\r\n"


def upload(caller, method, url, headers=None, **parts):
    return caller.send(method, url, body=form(**parts), content_type=MULTIPART, **(headers or {}))


def accepted(response, status=200):
    assert response.status_code == status, response.content
    return response.json()["data"]
