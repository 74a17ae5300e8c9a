"""The query string of a request, and the URLs that responses hand to clients."""

from django.http import HttpRequest
from django.utils.encoding import escape_uri_path

from django_fieldspace.conf import get_settings
from django_fieldspace.query.parameters import Parameters


def absolute_url(request: HttpRequest, path: str) -> str:
    """``path`` is as ``request.path`` has it: decoded, and with any script prefix."""
    base = get_settings().PUBLIC_URL or f"{request.scheme}://{request.get_host()}"
    return base.rstrip("/") + escape_uri_path(path)


def parameters_of(request: HttpRequest) -> Parameters:
    pairs = [(name, value) for name, values in request.GET.lists() for value in values]
    return Parameters(tuple(pairs))
