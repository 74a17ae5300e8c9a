"""Makes a list's view again after its request has ended, to ask it one thing.

The new view and its request have nothing that middleware or the project's code left on the old
ones. So code that needs any of that fails, or gives another answer, and is never answered from it.
"""

from __future__ import annotations

import copy
from typing import Any, NoReturn

from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.collection import Collection, collection_of


class CallerWasAsked(Exception):
    """Code that serves all callers at once has looked for one."""


def _refuse(request: Request) -> NoReturn:
    raise CallerWasAsked("It has looked at the caller, although same_for_everyone is set.")


class NobodysRequest(Request):
    user: Any = property(_refuse)
    auth = session = COOKIES = user


class DetachedList:
    def __init__(self, collection: Collection) -> None:
        hooks = collection.hooks
        request = hooks.request
        self._viewset = hooks.viewset
        self._initkwargs = hooks.option("initkwargs")
        self._arguments = (hooks.option("args"), hooks.option("kwargs"))
        self._request = compat.bare_copy(compat.django_request(request))
        self._auth = request.auth
        self._version = (request.version, request.versioning_scheme)

    def for_user(self, user: Any) -> Collection:
        request = Request(copy.copy(self._request))
        request.user = user
        request.auth = self._auth
        compat.set_successful_authenticator(request, None)
        return self._collection(request)

    def for_nobody(self) -> Collection:
        """Return the collection for a request that has the URL, and nothing of its caller."""
        plain: Any = copy.copy(self._request)
        plain.META = {"HTTP_HOST": plain.get_host()}
        plain.GET = plain.GET.copy()
        plain.GET.pop("ticket", None)
        del plain.COOKIES
        return self._collection(NobodysRequest(plain))

    def _collection(self, request: Request) -> Collection:
        request.version, request.versioning_scheme = self._version
        view = self._viewset(**self._initkwargs)
        view.request = request
        view.args, view.kwargs = self._arguments
        view.action = "list"
        view.format_kwarg = None
        return collection_of(view)
