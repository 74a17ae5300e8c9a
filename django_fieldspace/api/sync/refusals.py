"""One collection's refusal, as the refusal of the whole sync."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from django.http import HttpResponseBase
from rest_framework import exceptions

from django_fieldspace.api.http.errors import Problem, describe


class CollectionRefused(exceptions.APIException):
    def __init__(self, name: str, problem: Problem) -> None:
        super().__init__(f"Collection {name!r}: {problem.message}")
        self.status_code = problem.status
        self.details = {**problem.details, "collection": name}
        self.auth_header = problem.headers.get("WWW-Authenticate")
        wait = problem.headers.get("Retry-After", "")
        self.wait = int(wait) if wait.isdecimal() else None


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except CollectionRefused:
        raise
    except Exception as error:
        problem = describe(error)
        if problem.status >= 500:
            raise
        raise CollectionRefused(name, problem) from error


def problem_in(response: HttpResponseBase, path: str) -> Problem:
    """For a response that the project's code has sent in place of a list of records."""
    status = response.status_code
    if status < 300:
        problem = "its view makes a response of its own, which holds no changes."
        remedy = 'Have list() return what super().list() does, with the records under "data".'
        return Problem(400, f"{problem} {remedy}", {"poll": path})
    passed_on = ("WWW-Authenticate", "Retry-After")
    headers = {name: response[name] for name in passed_on if name in response}
    is_redirect = status < 400  # To a login page, say.
    return Problem(403 if is_redirect else status, f"its view answered {status}.", {}, headers)
