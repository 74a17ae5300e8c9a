"""A serializer's file fields: a file that is omitted or sent back is kept, and null clears it."""

from __future__ import annotations

from typing import Any

from django.core.files.uploadedfile import UploadedFile
from django.db import models
from rest_framework import serializers
from rest_framework.fields import SkipField

from django_fieldspace.api import stock
from django_fieldspace.api.http.errors import invalid
from django_fieldspace.api.http.inner import batch_of
from django_fieldspace.api.http.uploads import NOT_IN_A_BATCH
from django_fieldspace.api.write.replacement import is_file_field, model_field_of

NOT_A_FILE = "This is neither the record's present file, nor null."
AS_A_PART = "Send a new file as a part of multipart/form-data."


def prepare(serializer: Any, model: type[models.Model], row: models.Model | None) -> None:
    """Before validation. ``row`` is None for a new record."""
    for name, value in serializer.initial_data.items():
        if isinstance(value, UploadedFile):
            _require_takes_file(serializer.fields.get(name), name)
    for field in serializer.fields.values():
        if field.read_only or not is_file_field(field, model):
            continue
        target = model_field_of(model, field.source)
        if target is not None and target.blank and not field.required:
            field.allow_null = True
        if stock.is_stock(type(field)):
            in_batch = batch_of(serializer.context.get("request"))
            advice = NOT_IN_A_BATCH if in_batch else AS_A_PART
            field.error_messages["invalid"] = f"{NOT_A_FILE} {advice}"
        if row is not None and target is not None:
            _keep(field, row)


def is_same_file(sent: Any, shown: Any) -> bool:
    """A signed URL has another query each time that it is shown."""
    if isinstance(sent, str) and isinstance(shown, str):
        return sent.partition("?")[0] == shown.partition("?")[0]
    return sent is None and shown is None


def _require_takes_file(field: Any, name: str) -> None:
    if field is None or field.read_only:
        raise invalid(name, "This field is read-only.")
    if stock.is_stock(type(field)) and not isinstance(field, serializers.FileField):
        raise invalid(name, "This is not a file field. It belongs in the JSON of the data part.")


def _keep(field: Any, row: models.Model) -> None:
    """The field is left out of the validated data, so that no hook takes it for a new file."""
    field.required = False
    field.default = serializers.empty
    if field.write_only:  # Nobody has been shown its name, or whether it has one.
        return
    validate = field.run_validation

    def run_validation(data: Any = serializers.empty) -> Any:
        is_text_or_null = data is None or isinstance(data, str)
        if is_text_or_null and is_same_file(
            data, field.to_representation(field.get_attribute(row))
        ):
            raise SkipField
        return validate(data)

    vars(field)["run_validation"] = run_validation
