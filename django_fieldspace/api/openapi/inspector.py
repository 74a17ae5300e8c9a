"""Describes our views and authenticators to drf-spectacular. Imported only if that is installed."""

from __future__ import annotations

import copy
import re
from typing import Any

from django.db import models
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.openapi import AutoSchema
from drf_spectacular.plumbing import ResolvedComponent
from rest_framework import permissions, serializers

from django_fieldspace import compat
from django_fieldspace.api.media_types import JSON
from django_fieldspace.api.openapi.records import RecordAction, RecordSchemas
from django_fieldspace.api.openapi.vocabulary import (
    INTEGER,
    KEY_PARAMETER,
    STRING,
    DescribedAuthentication,
    Operation,
    Schema,
    nullable,
    record,
)
from django_fieldspace.declarations import is_internal

RETRY = {"Retry-After": {"description": "Seconds to wait, on a 429 or 503.", "schema": INTEGER}}
FAILURES = {"4XX": "The request was refused.", "5XX": "The server failed, or is unavailable."}
NEED_LOGIN = (
    permissions.IsAuthenticated,
    permissions.IsAdminUser,
    permissions.IsAuthenticatedOrReadOnly,
)


class EnvelopeSchema(AutoSchema):
    """Describes a view from its ``get_operations()``."""

    view: Any
    #: The operation being described. None for an extra action, which drf-spectacular describes.
    _standard: Operation | None = None

    def get_operation(
        self, path: str, path_regex: str, path_prefix: str, method: str, registry: Any
    ) -> Any:
        self.registry = registry
        self.path = path
        self.path_regex = path_regex
        self.path_prefix = path_prefix
        self.method = method.upper()
        self._standard = None
        if self.is_excluded():
            return None
        takes_key = self.method not in permissions.SAFE_METHODS
        operation = self.view.get_operations().get(method.lower())
        if isinstance(operation, RecordAction):
            operation = operation.operation(self._record_schemas(operation.model))
            if takes_key:
                operation = operation.with_key()
        if operation is not None:
            self._standard = operation
            return self._document(operation)
        if getattr(self.view, "action", None) in (None, "list"):  # It is no extra action.
            return None
        document = super().get_operation(path, path_regex, path_prefix, method, registry)
        if document:
            for statuses, failure in self._failures().items():
                document["responses"].setdefault(statuses, failure)
        if document and takes_key:
            parameters = document.setdefault("parameters", [])
            if not any(item.get("name") == KEY_PARAMETER["name"] for item in parameters):
                parameters.append(dict(KEY_PARAMETER))
        return document

    # ``@extend_schema`` overrides these, so standard operations go through them too.

    def get_operation_id(self) -> str:
        if self._standard is None:
            return super().get_operation_id()
        words = re.findall(r"\w+", self.path.replace("{", "by_"))
        return "_".join([*words, self.method.lower()])

    def get_summary(self) -> str | None:
        return self._standard.summary if self._standard else super().get_summary()

    def get_description(self) -> str:  # type: ignore[override]
        return "" if self._standard else super().get_description()

    def get_tags(self) -> list[str]:
        return [self.view.get_openapi_tag(self.path)]

    def get_auth(self) -> list[Schema]:
        found = super().get_auth()
        if not any(isinstance(item, NEED_LOGIN) for item in self.view.get_permissions()):
            found.append({})
        return [item for index, item in enumerate(found) if item not in found[:index]]

    def _document(self, operation: Operation) -> Schema:
        namer: Any = type(self) if operation.uses_handler_summary else EnvelopeSchema
        document = {"operationId": namer.get_operation_id(self), "summary": namer.get_summary(self)}
        if self.get_description():
            document["description"] = self.get_description()
        if self.is_deprecated():
            document["deprecated"] = True
        document["tags"] = self.get_tags()
        document["parameters"] = self._parameters(operation)
        document["security"] = self.get_auth()
        document["responses"] = self._responses(operation)
        document |= self.get_extensions()
        bodies = dict(operation.other_bodies)
        if operation.body is not None:
            bodies = {JSON: operation.body, **bodies}
        if bodies:
            content = {media_type: {"schema": body} for media_type, body in bodies.items()}
            document["requestBody"] = {"required": True, "content": content}
        return document

    def _parameters(self, operation: Operation) -> list[Schema]:
        in_path = [
            {"name": name, "in": "path", "required": True, "schema": STRING}
            for name in re.findall("{(.+?)}", self.path)
        ]
        by_place = {(item["name"], item["in"]): item for item in (*in_path, *operation.parameters)}
        by_place |= compat.extended_parameters(self)
        return list(filter(None, by_place.values()))

    def _responses(self, operation: Operation) -> Schema:
        headers = {
            name: {"description": text, "schema": STRING}
            for name, text in operation.headers.items()
        }
        responses = {}
        for status, body in operation.responses.items():
            response: Schema = {"description": operation.summary, "headers": headers}
            if body is not None:
                response["content"] = {operation.media_type: {"schema": body}}
            responses[str(status)] = response
        return responses | self._failures()

    def _failures(self) -> Schema:
        error = {JSON: {"schema": self._component(*self.view.error_schema)}}
        return {
            statuses: {"description": text, "headers": RETRY, "content": error}
            for statuses, text in FAILURES.items()
        }

    def _record_schemas(self, model: type[models.Model]) -> RecordSchemas:
        serializer = self.view.get_serializer()
        mapped = compat.map_serializer(self, serializer)
        shown: Schema = {}
        sent: Schema = {}
        files = []
        for name, schema in mapped.get("properties", {}).items():
            if is_internal(model, name):
                continue
            field = serializer.fields.get(name)
            if getattr(field, "allow_blank", False):
                schema = {word: rule for word, rule in schema.items() if word != "format"}
            if isinstance(field, serializers.FileField):
                schema = {**schema, "nullable": True}
                if not field.read_only:
                    files.append(name)
            if not schema.get("writeOnly"):
                shown[name] = schema
            if not schema.get("readOnly"):
                sent[name] = schema
        shown |= {"id": STRING, "last_modified": INTEGER}
        sent |= {"id": STRING, "last_modified": nullable(INTEGER)}
        required = {
            name: sent[name]
            for name in mapped.get("required", ())
            if name in sent and name not in files and serializer.fields[name].required
        }
        title = type(serializer).__name__.removesuffix("Serializer") or model.__name__
        return RecordSchemas(
            shown=self._component(f"{title}Record", {**record(**shown), "required": ["id"]}),
            sent=self._component(f"{title}Input", record(required, **sent)),
            changes=self._component(f"{title}Changes", record(**sent)),
            files=tuple(files),
        )

    def _component(self, name: str, schema: Schema) -> Schema:
        """Register a schema and return its reference, under a longer name if this one is taken."""
        # drf-spectacular edits its components, and some of ours serve every request.
        component = ResolvedComponent(name, ResolvedComponent.SCHEMA, copy.deepcopy(schema), name)
        self.registry.register_on_missing(component)
        if self.registry[component].schema != schema:
            return self._component(f"{name}_", schema)
        return dict(component.ref)


class DescribedScheme(OpenApiAuthenticationExtension):
    """Describes our authenticators."""

    target_class = DescribedAuthentication
    match_subclasses = True

    def __init__(self, target: DescribedAuthentication) -> None:
        super().__init__(target)
        self._schemes = dict(filter(None, [target.security_scheme]))
        self.name = list(self._schemes)

    def get_security_requirement(self, auto_schema: Any) -> list[dict[str, list[Any]]]:
        return [{name: []} for name in self._schemes]

    def get_security_definition(self, auto_schema: Any) -> list[Schema]:
        return list(self._schemes.values())


# Several classes speak Basic, or Bearer, under one name.
compat.allow_shared_scheme_names(DescribedAuthentication)
