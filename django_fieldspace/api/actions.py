"""FieldSpace actions: the view that a project subclasses, its input checks and its schemas."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, IntegrityError, models
from rest_framework import exceptions, serializers
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.collection import collection_for_listing
from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.errors import MOST_FIELD_ERRORS, Refusal, invalid
from django_fieldspace.api.idempotency.handling import honour_key
from django_fieldspace.api.idempotency.receipts import refuse_key
from django_fieldspace.api.openapi.vocabulary import (
    IDEMPOTENCY_KEY,
    INTEGER,
    KEY_PARAMETER,
    OBJECT,
    STRING,
    Operation,
    Schema,
    array,
    nullable,
    record,
)
from django_fieldspace.api.options import serves
from django_fieldspace.api.serializers.outputs import (
    NEEDS_A_USER,
    Reference,
    references_of,
    value_schema,
)
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.write import orphaned_files, relations
from django_fieldspace.backends.transactions import stamp_now, writing
from django_fieldspace.declarations import is_private
from django_fieldspace.query.parameters import nearest, shorten

CONTEXT = "_context"
FAILURE = record(
    {
        "success": {"type": "boolean", "enum": [False]},
        "error": record({"code": STRING, "message": STRING, "details": OBJECT}),
    }
)
#: For each kind of field, the attributes that limit it and the schema's word for each.
LIMITS: dict[Any, dict[str, str]] = {
    serializers.CharField: {"min_length": "minLength", "max_length": "maxLength"},
    serializers.ListField: {"min_length": "minItems", "max_length": "maxItems"},
    serializers.IntegerField: {"min_value": "minimum", "max_value": "maximum"},
    serializers.FloatField: {"min_value": "minimum", "max_value": "maximum"},
}


class ActionFailed(exceptions.APIException):
    """Raise this to refuse a call with a code of your own. What the action wrote is undone."""

    def __init__(self, message: str, *, code: str, status: int = 409) -> None:
        if not 400 <= status <= 599:
            raise ValueError(f"A failure's status is from 400 to 599, not {status}.")
        super().__init__(message, code)
        self.code = code
        self.status_code = status


class BaseActionView(EnvelopeView):
    """Gives errors the protocol's shape for actions, with ``success: false``."""

    error_schema = ("ActionFailure", FAILURE)

    def error_body(self, problem: errors.Problem) -> dict[str, Any]:
        return {"success": False, **problem.body()}

    def handle_exception(self, exc: Exception) -> Response:
        response = super().handle_exception(exc)
        if isinstance(exc, ActionFailed):
            response.data["error"]["code"] = exc.code
        return response


class ActionView(compat.WithModelPermissions, BaseActionView):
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
    #: The alias of the database whose transaction wraps ``perform()``.
    database = DEFAULT_DB_ALIAS

    #: Shown in the manifest. By default they come from the id and the docstring.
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
        body, reply = action_schemas(self, nullable)
        summary = description_of(self).partition("\n")[0] or self.get_view_name()
        operation = Operation(summary, {200: reply}, body=body).with_key()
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
        self.invocation_context = take_context(request)
        require_permitted(
            self.invocation_context, {"user": self.user_permission, "agent": self.agent_permission}
        )
        if self.requires_idempotency_key and IDEMPOTENCY_KEY not in request.headers:
            raise refuse_key(400, "this action needs one. Send a new UUID with each call.")
        honour_key(self, lambda: self.database)

    def post(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        serializer = self.get_serializer(data=request.data)
        reject_unknown_parameters(serializer)
        guard_relations(serializer, self)
        serializer.is_valid(raise_exception=True)
        if self.side_effects == "none":  # On SQLite, a transaction would hold up every writer.
            return _success(self, self.perform(serializer.validated_data))
        try:
            with orphaned_files.removed_on_failure(), writing(self.database):
                result = self.perform(serializer.validated_data)
                stamp_now(self.database)
                return _success(self, result)
        except errors.PROTECTED:
            raise
        except IntegrityError as error:
            problem = "Nothing was written: this would break a constraint of the database."
            raise Refusal(409, problem) from error


def description_of(view: ActionView) -> str:
    return str(view.description or inspect.cleandoc(type(view).__doc__ or ""))


def _success(view: ActionView, result: Any) -> Response:
    """Return the reply. It is encoded now, so a result that cannot be sent undoes the action."""
    if result is None:
        return Response({"success": True, "result": {}})
    serializer = view.get_result_serializer(result)
    if serializer is not None:
        result = serializer.data
    if not isinstance(result, Mapping):
        found = type(result).__name__
        raise TypeError(f"{type(view).__name__}.perform() must return a dict or None, not {found}.")
    return Response({"success": True, "result": media.as_sent(result)})


# Checking a call before its serializer validates it


def take_context(request: Request) -> Mapping[str, Any]:
    """Remove ``_context`` from the body and return it. What is left are the parameters."""
    # Even with no body: another site's form can send that, but not this header.
    if media.media_type_of(request.content_type) != media.JSON:
        raise Refusal(415, f"Call an action with Content-Type: {media.JSON}.")
    if not isinstance(request.data, dict):
        raise Refusal(400, "The body is not a JSON object. Send the action's parameters, or {}.")
    context = request.data.pop(CONTEXT, None)
    if context is None:
        return {}
    if not isinstance(context, dict):
        raise invalid(CONTEXT, "This is not an object.")
    return context


def require_permitted(context: Mapping[str, Any], permissions: Mapping[str, str]) -> None:
    """Refuse an invoker to whom the action is forbidden.

    A caller who does not say what kind it is passes if any kind may call.
    """
    said = [kind for kind in permissions if kind == context.get("invoked_by")]
    kinds = said or list(permissions)
    if all(permissions[kind] == "forbidden" for kind in kinds):
        names = " and ".join(f"{kind}s" for kind in kinds)
        raise Refusal(403, f"This action is forbidden to {names}.")


def reject_unknown_parameters(serializer: serializers.Serializer[Any]) -> None:
    known = [name for name, field in serializer.fields.items() if is_parameter(field)]
    unknown = [name for name in serializer.initial_data if name not in known]
    problems = {}
    for name in unknown[:MOST_FIELD_ERRORS]:
        problem = "There is no such parameter."
        match = nearest(name, known)
        if match:
            problem += f" Did you mean {match!r}?"
        problems[shorten(name)] = [problem]
    if problems:
        raise exceptions.ValidationError(problems)


def is_parameter(field: Any) -> bool:
    return not field.read_only and not isinstance(field, serializers.HiddenField)


def guard_relations(serializer: Any, view: Any) -> None:
    """Make a related row that the caller cannot see look missing, as in a record's write."""
    for reference in references_of(serializer, model_of(serializer)):
        collection = None
        if _is_scoped(reference, view):
            viewset = _viewset_for(reference, view)
            if viewset is None:
                raise ImproperlyConfigured(describe_unguarded(reference, view))
            collection = collection_for_listing(
                viewset, view.request, router_registry=view.router_registry, kwargs=view.kwargs
            )
        relations.guard_reference(reference, serializer, None, collection)


def unguarded_references(serializer: Any, view: Any) -> Iterator[Reference]:
    """Yield the references to scoped models for which the router has no viewset."""
    for reference in references_of(serializer, model_of(serializer)):
        if _is_scoped(reference, view) and _viewset_for(reference, view) is None:
            yield reference


def describe_unguarded(reference: Reference, view: Any) -> str:
    return (
        f"{type(view).__name__} takes a {reference.related.__name__} as {reference.name!r}, "
        "and no viewset on its router tells which of those a caller can see."
    )


def model_of(serializer: Any) -> Any:
    return getattr(getattr(serializer, "Meta", None), "model", None)


def _is_scoped(reference: Reference, view: Any) -> bool:
    return is_private(reference.related) and reference.name not in view.unscoped_relations


def _viewset_for(reference: Reference, view: Any) -> Any:
    for prefix, viewset, _ in view.router_registry:
        if serves(viewset, reference.related) and not re.compile(prefix).groupindex:
            return viewset
    return None


# Describing an action, for the manifest and for OpenAPI


def action_schemas(view: ActionView, or_null: Callable[[Schema], Schema]) -> tuple[Schema, Schema]:
    """Return the schemas of an action's parameters and of its reply.

    ``or_null`` makes a schema allow null, which JSON Schema and OpenAPI 3.0 write differently.
    A serializer whose fields depend on the caller is described as any object.
    """
    parameters = result = OBJECT
    with suppress(*NEEDS_A_USER):
        parameters = SchemaBuilder(or_null, is_input=True).serializer(view.get_serializer())
    with suppress(*NEEDS_A_USER):
        serializer = view.get_result_serializer()
        if serializer is not None:
            result = SchemaBuilder(or_null, is_input=False).serializer(serializer)
    reply = record({"success": {"type": "boolean", "enum": [True]}, "result": result})
    return media.as_sent(parameters), media.as_sent(reply)


@dataclass(frozen=True)
class SchemaBuilder:
    or_null: Callable[[Schema], Schema]
    is_input: bool

    def serializer(self, serializer: Any) -> Schema:
        fields = {name: field for name, field in serializer.fields.items() if self._shows(field)}
        schema = {**OBJECT, "properties": {name: self.field(fields[name]) for name in fields}}
        required = [name for name, field in fields.items() if field.required]
        if required and self.is_input:
            schema["required"] = required
        return schema

    def field(self, field: Any) -> Schema:
        schema = self._value(field) | _limits(field)
        if field.allow_null and schema:
            schema = self.or_null(schema)
        if field.help_text:
            schema["description"] = str(field.help_text)
        if self.is_input and isinstance(field.default, str | int | float):
            schema["default"] = field.default
        return schema

    def _shows(self, field: Any) -> bool:
        return is_parameter(field) if self.is_input else not field.write_only

    def _value(self, field: Any) -> Schema:
        if isinstance(field, serializers.Serializer):
            return self.serializer(field)
        if isinstance(field, serializers.ListSerializer | serializers.ListField):
            return array(self.field(field.child))
        if isinstance(field, serializers.ManyRelatedField):
            return array(self.field(field.child_relation))
        if isinstance(field, serializers.RelatedField):  # A record's id is text, and its key not.
            return {"anyOf": [STRING, INTEGER]}
        return value_schema(field)


def _limits(field: Any) -> Schema:
    limits = {}
    for kind, words in LIMITS.items():
        if isinstance(field, kind):
            limits = {word: getattr(field, attribute) for attribute, word in words.items()}
    return {word: limit for word, limit in limits.items() if isinstance(limit, int | float)}
