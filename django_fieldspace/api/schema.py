"""Hands the views' descriptions to drf-spectacular. Imported only where that is installed."""

from __future__ import annotations

import re
from typing import Any

from django.conf import settings
from drf_spectacular.openapi import AutoSchema
from drf_spectacular.plumbing import ResolvedComponent
from rest_framework import authentication

from django_fieldspace.api import openapi
from django_fieldspace.api.catalog import is_internal
from django_fieldspace.api.openapi import INTEGER, STRING, Operation, Schema
from django_fieldspace.api.record_operations import record_operation

RETRY = {"Retry-After": {"description": "Seconds to wait, on a 429 or 503.", "schema": INTEGER}}


class EnvelopeSchema(AutoSchema):
    #: The operation being described, unless it is an extra action, which drf-spectacular describes.
    _standard: Operation | None = None

    def get_operation(self, path: str, path_regex: str, path_prefix: str, method: str, registry: Any) -> Any:
        view: Any = self.view
        self.registry, self.path, self.path_regex, self.path_prefix = registry, path, path_regex, path_prefix
        self.method, self._standard = method.upper(), None
        if self.is_excluded():
            return None
        if (operation := view.get_operations().get(method.lower())) is None:
            if not view.has_record_operation:
                is_extra = getattr(view, "action", None) not in (None, "list")
                return super().get_operation(path, path_regex, path_prefix, method, registry) if is_extra else None
            operation = record_operation(view, *self._record_schemas())
        self._standard = operation
        return self._document(operation)

    # ``@extend_schema`` overrides these, so a standard operation's words come through them too.

    def get_operation_id(self) -> str:
        words = [*re.findall(r"\w+", self.path.replace("{", "by_")), self.method.lower()]
        return "_".join(words) if self._standard else super().get_operation_id()

    def get_summary(self) -> str | None:
        return self._standard.summary if self._standard else super().get_summary()

    def get_description(self) -> str:  # type: ignore[override]
        return "" if self._standard else super().get_description()

    def get_tags(self) -> list[str]:
        view: Any = self.view
        return [view.get_openapi_tag(self.path)]

    def get_auth(self) -> list[Schema]:
        return self._security() if self._standard else super().get_auth()

    def _document(self, operation: Operation) -> Schema:
        view: Any = self.view
        in_path = [
            {"name": name, "in": "path", "required": True, "schema": STRING}
            for name in re.findall("{(.+?)}", self.path)
        ]
        headers = {name: {"description": text, "schema": STRING} for name, text in operation.headers.items()}
        responses: Schema = {
            str(status): {"description": operation.summary, "headers": headers}
            | ({"content": {operation.media_type: {"schema": body}}} if body is not None else {})
            for status, body in operation.responses.items()
        }
        error = {"application/json": {"schema": self._component(*view.error_schema)}}
        responses |= {
            kind: {"description": text, "headers": RETRY, "content": error}
            for kind, text in (("4XX", "The request was refused."), ("5XX", "The server failed, or is unavailable."))
        }
        parameters = {(item["name"], item["in"]): item for item in (*in_path, *operation.parameters)}
        parameters |= self._process_override_parameters()
        optional = {"description": self.get_description(), "deprecated": self.is_deprecated()}
        # A stream is served by the viewset's list(), whose own name and summary are not meant for it.
        names: Any = EnvelopeSchema if hasattr(view, "websocket") else type(self)
        document = {
            "operationId": names.get_operation_id(self),
            "summary": names.get_summary(self),
            **{name: value for name, value in optional.items() if value},
            "tags": self.get_tags(),
            "parameters": list(filter(None, parameters.values())),
            "security": self.get_auth(),
            "responses": responses,
            **self.get_extensions(),
        }
        if operation.body is not None:
            bodies = {"application/json": operation.body, **operation.other_bodies}
            document["requestBody"] = {
                "required": True,
                "content": {kind: {"schema": body} for kind, body in bodies.items()},
            }
        return document

    def _security(self) -> list[Schema]:
        view: Any = self.view
        found: list[Schema] = []
        for authenticator in view.get_authenticators():
            if scheme := _scheme_of(authenticator):
                self.registry.register_on_missing(
                    ResolvedComponent(scheme[0], ResolvedComponent.SECURITY_SCHEMA, scheme[1], scheme[0])
                )
                found += [] if {scheme[0]: []} in found else [{scheme[0]: []}]
        needs_login = any(type(permission).__name__.startswith("IsA") for permission in view.get_permissions())
        return found if needs_login else [*found, {}]

    def _record_schemas(self) -> tuple[Schema, Schema, Schema]:
        """A record as it is shown, as it is sent, and as a PATCH sends it."""
        view: Any = self.view
        serializer = view.get_serializer()
        name = type(serializer).__name__.removesuffix("Serializer") or view.model.__name__
        mapped = self._map_serializer(serializer, "response")
        fields = {key: value for key, value in mapped.get("properties", {}).items() if not is_internal(view.model, key)}
        for key, value in fields.items():
            if getattr(serializer.fields.get(key), "allow_blank", False):
                fields[key] = {word: rule for word, rule in value.items() if word != "format"}
        shown = {key: value for key, value in fields.items() if not value.get("writeOnly")}
        shown |= {"id": STRING, "last_modified": INTEGER}
        sent = {key: value for key, value in fields.items() if not value.get("readOnly")}
        sent |= {"id": STRING, "last_modified": openapi.nullable(INTEGER)}
        required = {
            key: sent[key] for key in mapped.get("required", ()) if key in sent and serializer.fields[key].required
        }
        return (
            self._component(f"{name}Record", {**openapi.record(**shown), "required": ["id"]}),
            self._component(f"{name}Input", openapi.record(required, **sent)),
            self._component(f"{name}Changes", openapi.record(**sent)),
        )

    def _component(self, name: str, schema: Schema) -> Schema:
        while (component := ResolvedComponent(name, ResolvedComponent.SCHEMA, schema, name)) in self.registry:
            if self.registry[component].schema == schema:
                return dict(component.ref)
            name += "_"
        self.registry.register(component)
        return dict(component.ref)


def _scheme_of(authenticator: Any) -> tuple[str, Schema] | None:
    if isinstance(authenticator, authentication.BasicAuthentication):
        return "basicAuth", {"type": "http", "scheme": "basic"}
    if isinstance(authenticator, authentication.SessionAuthentication):
        return "cookieAuth", {"type": "apiKey", "in": "cookie", "name": settings.SESSION_COOKIE_NAME}
    if getattr(authenticator, "keyword", "") == "Bearer" or "JWT" in type(authenticator).__name__:
        return "bearerAuth", {"type": "http", "scheme": "bearer"}
    if isinstance(authenticator, authentication.TokenAuthentication):
        return "tokenAuth", {"type": "apiKey", "in": "header", "name": "Authorization"}
    return None
