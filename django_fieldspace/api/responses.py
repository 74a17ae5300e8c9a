"""Puts a reply in its protocol's envelope."""

from __future__ import annotations

from typing import cast

from django.http import HttpResponse
from rest_framework.response import Response

from django_fieldspace.api.http import media
from django_fieldspace.api.http.preconditions import NotModified
from django_fieldspace.api.http.replies import Reply
from django_fieldspace.api.http.views import EnvelopeView
from django_fieldspace.api.write.outcomes import Unstamped


class UnstampedResponse(Response):
    """What a write gives to a batch that stamps later. Its ``data`` has only the record's id."""

    unstamped: Unstamped
    view: EnvelopeView


def respond(view: EnvelopeView, reply: Reply) -> Response:
    """A reply with no body gets one of Django's own responses, which has nothing to render."""
    headers = dict(reply.headers)
    if reply.status == 304:
        return cast(Response, NotModified(headers=headers))
    if reply.data is None:  # DRF would drop the content type along with the body.
        return cast(Response, HttpResponse(content_type=media.CONTENT_TYPE, headers=headers))
    if isinstance(reply.data, Unstamped):
        body = view.envelope({"id": str(reply.data.key)}, reply.permissions)
        response = UnstampedResponse(body, reply.status, headers=headers)
        response.unstamped = reply.data
        response.view = view
        return response
    body = view.envelope(reply.data, reply.permissions, **reply.meta)
    return Response(body, reply.status, headers=headers)
