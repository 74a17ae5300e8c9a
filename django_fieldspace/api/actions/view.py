"""Runs one action, and answers in the protocol's shapes."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from django.db import DEFAULT_DB_ALIAS, IntegrityError, models
from rest_framework import exceptions, serializers
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.actions import inputs, schemas
from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.views import EnvelopeView
from django_fieldspace.api.openapi.vocabulary import (
    IDEMPOTENCY_KEY,
    KEY_PARAMETER,
    Operation,
    nullable,
)
from django_fieldspace.api.receipts.handling import honour_key
from django_fieldspace.api.receipts.keys import refuse_key
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.write import strays
from django_fieldspace.tracking.transactions import stamp_now, writing


class ActionFailed(exceptions.APIException):
    """Raise this to refuse a call with a code of your own. What the action wrote is undone."""

    def __init__(self, message: str, *, code: str, status: int = 409) -> None:
        if not 400 <= status <= 599:
            raise ValueError(f"A failure's status is from 400 to 599, not {status}.")
        super().__init__(message, code)
        self.code = code
        self.status_code = status


class ActionErrors(EnvelopeView):
    error_schema = ("ActionFailure", schemas.FAILURE)

    def error_body(self, problem: errors.Problem) -> dict[str, Any]:
        return {"success": False, **problem.body()}

    def handle_exception(self, exc: Exception) -> Response:
        response = super().handle_exception(exc)
        if isinstance(exc, ActionFailed):
            response.data["error"]["code"] = exc.code
        return response


class ActionView(compat.WithModelPermissions, ActionErrors):
    """Subclass this, write ``perform()``, and give it to ``router.register_action()``."""

    parser_classes: Any = (media.JSONParser,)

    #: Validates the parameters. By default there are none.
    serializer_class: type[serializers.Serializer[Any]] = serializers.Serializer
    #: Presents what ``perform()`` returns. Without one, that is sent as it is.
    result_serializer_class: type[serializers.Serializer[Any]] | None = None
    #: "none", "local", "external" or "destructive". Every action must say.
    side_effects: str | None = None
    #: What clients are to do: "allowed", "confirmation_required" or "forbidden".
    user_permission = "allowed"
    agent_permission = "allowed"
    requires_idempotency_key = False
    #: Relation fields that may point at rows which the caller cannot see.
    unscoped_relations: Sequence[str] = ()
    #: Names the model for ``DjangoModelPermissions``. Nothing else reads it.
    queryset: models.QuerySet[Any] | None = None
    #: The alias of the database whose transaction is round ``perform()``.
    database = DEFAULT_DB_ALIAS

    #: The manifest's words. By default they come from the id and the docstring.
    name: str | None = None
    description: str | None = None

    #: The ``registry`` of the router that serves it.
    router_registry: Sequence[tuple[str, Any, str]] = ()
    #: The request's ``_context``. It is the client's word, and proves nothing.
    invocation_context: Mapping[str, Any] = {}

    def perform(self, data: Any) -> Any:
        """Do the work, with the serializer's ``validated_data``. Return the result, or None."""
        raise NotImplementedError

    def get_serializer(self, *args: Any, **kwargs: Any) -> serializers.Serializer[Any]:
        context = self.get_serializer_context()
        return use_public_ids(self.serializer_class(*args, context=context, **kwargs))

    def get_result_serializer(self, *args: Any) -> serializers.Serializer[Any] | None:
        if self.result_serializer_class is None:
            return None
        context = self.get_serializer_context()
        return use_public_ids(self.result_serializer_class(*args, context=context))

    def get_serializer_context(self) -> dict[str, Any]:
        return {"request": self.request, "format": self.format_kwarg, "view": self}

    def get_operations(self) -> Mapping[str, Operation]:
        call = schemas.of_action(self, nullable)
        summary = description_of(self).partition("\n")[0] or self.get_view_name()
        operation = Operation(summary, {200: call.output}, body=call.input).with_key()
        if self.requires_idempotency_key:
            operation = replace(operation, parameters=[{**KEY_PARAMETER, "required": True}])
        return {"post": operation}

    def get_openapi_tag(self, path: str) -> str:
        return "actions"

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        if request.method != "POST":
            return
        # This comes before the key: a repeat may well have a later timestamp in its context.
        self.invocation_context = inputs.take_context(request)
        inputs.require_permitted(
            self.invocation_context, {"user": self.user_permission, "agent": self.agent_permission}
        )
        if self.requires_idempotency_key and IDEMPOTENCY_KEY not in request.headers:
            raise refuse_key(400, "this action needs one. Send a new UUID with each call.")
        honour_key(self, lambda: self.database)

    def post(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        serializer = self.get_serializer(data=request.data)
        inputs.require_known(serializer)
        inputs.guard_relations(serializer, self)
        serializer.is_valid(raise_exception=True)
        if self.side_effects == "none":  # On SQLite, a transaction would hold up every writer.
            return _success(self, self.perform(serializer.validated_data))
        try:
            with strays.removed_on_failure(), writing(self.database):
                result = self.perform(serializer.validated_data)
                stamp_now(self.database)
                return _success(self, result)
        except errors.PROTECTED:
            raise
        except IntegrityError as error:
            problem = "Nothing was written: this would break a constraint of the database."
            raise errors.Refusal(409, problem) from error


def description_of(view: ActionView) -> str:
    return str(view.description or inspect.cleandoc(type(view).__doc__ or ""))


def _success(view: ActionView, result: Any) -> Response:
    """It is encoded now, so that a result which cannot be sent undoes the action."""
    if result is None:
        return Response({"success": True, "result": {}})
    serializer = view.get_result_serializer(result)
    if serializer is not None:
        result = serializer.data
    if not isinstance(result, Mapping):
        found = type(result).__name__
        raise TypeError(f"{type(view).__name__}.perform() must return a dict or None, not {found}.")
    return Response({"success": True, "result": media.as_sent(result)})
