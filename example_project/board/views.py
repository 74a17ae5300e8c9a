"""The board's page. Its records come through the API."""

from pathlib import Path

from django.contrib.auth.decorators import login_required
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.cache import never_cache

from example_project.board.middleware import set_user_cookie
from example_project.board.models import Task

WORKER = Path(__file__).parent / "static" / "board" / "worker.js"


@never_cache
@login_required(login_url="login")
def page(request: HttpRequest) -> HttpResponse:
    response = render(request, "board/board.html", {"statuses": Task.Status.choices})
    set_user_cookie(request, response)  # The login may be older than the cookie, or outlast it.
    return response


def worker(request: HttpRequest) -> HttpResponse:
    """A service worker looks after the pages below its own folder, so it cannot be in /static/."""
    return HttpResponse(WORKER.read_bytes(), content_type="text/javascript")
