"""What a write does to fields that are omitted, read-only or files."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from django.core import exceptions as django_exceptions
from django.core.files import File
from django.core.files.uploadedfile import UploadedFile
from django.db import models
from rest_framework import exceptions, serializers
from rest_framework.fields import SkipField

from django_fieldspace.api import traits
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.serializers.outputs import are_plain, output_fields, outputs_of
from django_fieldspace.api.subrequests import context_of
from django_fieldspace.api.write.uploads import IN_A_BATCH
from django_fieldspace.declarations import AnyField, has_sync_key, id_field, placing_field
from django_fieldspace.models.documents import same

# Defaults and changes


def model_field_of(model: type[models.Model], source: Any) -> Any:
    """Return the column or many-to-many field that a serializer field's ``source`` names."""
    for field in (*model._meta.fields, *model._meta.many_to_many):
        if source in (field.name, field.attname):
            return field
    return None


def is_file_field(field: Any, model: type[models.Model]) -> bool:
    if isinstance(field, serializers.FileField):
        return True
    return isinstance(model_field_of(model, field.source), models.FileField)


def shown_file_fields(serializer: Any, model: type[models.Model]) -> dict[str, Any]:
    fields = output_fields(serializer, model)
    return {name: field for name, field in fields.items() if is_file_field(field, model)}


def fill_defaults(serializer: Any, model: type[models.Model], names: Iterable[str]) -> None:
    """Reset these fields of a valid serializer to their defaults, unless they were given values.

    The key and the scope stay, and so do files and write-only fields, which a client cannot send
    back.
    """
    validated = serializer.validated_data
    for name in names:
        field = serializer.fields[name]
        if field.read_only or field.write_only or field.source in validated:
            continue
        target = model_field_of(model, field.source)
        if target is None or target is placing_field(model) or isinstance(target, models.FileField):
            continue
        if target is id_field(model) and has_sync_key(model):
            continue
        default = _default_of(field, target)
        if default is not serializers.empty:
            validated[field.source] = default


def _default_of(field: Any, target: Any) -> Any:
    """Return the serializer's default, else the model's, else DRF's ``empty``."""
    if target.many_to_many:
        return [] if isinstance(field, serializers.ManyRelatedField) else serializers.empty
    if field.default is not serializers.empty:
        return _serializer_default(field)
    if target.primary_key:
        return serializers.empty
    default = target.get_default()
    if default is None:
        return None if target.null else serializers.empty
    if target.is_relation and field.source == target.name:
        return _related_default(field, target, default)
    return default


def _serializer_default(field: Any) -> Any:
    """Return the field's default, which ``get_default()`` withholds in a partial update."""
    try:
        if getattr(field.default, "requires_context", False):
            return field.default(field)
        return field.default() if callable(field.default) else field.default
    except SkipField:  # A CreateOnlyDefault, on an update.
        return serializers.empty


def _related_default(field: Any, target: Any, key: Any) -> models.Model:
    rows = target.related_model._base_manager.db_manager(hints={"instance": field.root.instance})
    related: models.Model | None = rows.filter(**{target.target_field.attname: key}).first()
    if related is None:
        problem = f"{field.field_name} is omitted, and its default is a record that does not exist."
        raise Refusal(409, problem, field=field.field_name)
    return related


def changes_something(serializer: Any, row: models.Model) -> bool:
    """Whether saving the validated data could change the row."""
    validated = serializer.validated_data
    return not all(_has_value(row, source, value) for source, value in validated.items())


def _has_value(row: models.Model, source: str, value: Any) -> bool:
    """Whether the row already has this value. False if they cannot be compared."""
    target = model_field_of(row._meta.model, source)
    if target is None or isinstance(value, File):  # Files are equal if their names are.
        return False
    if target.many_to_many:
        if not all(isinstance(item, models.Model) for item in value):
            return False
        return {item.pk for item in value} == {item.pk for item in getattr(row, source).all()}
    if isinstance(value, models.Model):
        value = getattr(value, target.target_field.attname)
    return same(value, getattr(row, target.attname))


def fields_writing(serializer: Any, target: AnyField | None) -> dict[str, Any]:
    """Return the serializer's writable fields for a model field, by name."""
    if target is None:
        return {}
    return {
        name: field
        for name, field in serializer.fields.items()
        if not field.read_only and field.source in (target.name, target.attname)
    }


def validated_value(serializer: Any, target: AnyField, default: Any) -> Any:
    """Return what saving would put in a column, as the column holds it."""
    validated = serializer.validated_data
    value = validated.get(target.name, validated.get(target.attname, default))
    if isinstance(target, models.ForeignKey) and isinstance(value, models.Model):
        return getattr(value, target.target_field.attname)
    return value


# File fields: a file that is omitted or sent back is kept, and null clears it

NOT_A_FILE = "This is neither the record's present file, nor null."
AS_A_PART = "Send a new file as a part of multipart/form-data."


def prepare_file_fields(
    serializer: Any, model: type[models.Model], row: models.Model | None
) -> None:
    """Adapt the serializer's file fields before validation. ``row`` is None for a new record."""
    for name, value in serializer.initial_data.items():
        if isinstance(value, UploadedFile):
            _require_takes_file(serializer.fields.get(name), name)
    for field in serializer.fields.values():
        if field.read_only or not is_file_field(field, model):
            continue
        target = model_field_of(model, field.source)
        if target is not None and target.blank and not field.required:
            field.allow_null = True
        if traits.is_stock(type(field)):
            in_batch = context_of(serializer.context.get("request")).batch
            advice = IN_A_BATCH if in_batch else AS_A_PART
            field.error_messages["invalid"] = f"{NOT_A_FILE} {advice}"
        if row is not None and target is not None:
            _keep_stored_file(field, row)


def is_same_file(sent: Any, shown: Any) -> bool:
    """Whether two URLs name one file. The query is ignored, since a signed URL's changes."""
    if isinstance(sent, str) and isinstance(shown, str):
        return sent.partition("?")[0] == shown.partition("?")[0]
    return sent is None and shown is None


def _require_takes_file(field: Any, name: str) -> None:
    if field is None or field.read_only:
        raise invalid(name, "This field is read-only.")
    if traits.is_stock(type(field)) and not isinstance(field, serializers.FileField):
        raise invalid(name, "This is not a file field. It belongs in the JSON of the data part.")


def _keep_stored_file(field: Any, row: models.Model) -> None:
    """Skip a file that is omitted or sent back, so that no hook takes it for a new one."""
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


# Read-only fields: they may be sent back, in any spelling of the same value

#: What a field raises for a value that it cannot read, or for reading at all.
UNREADABLE = (
    exceptions.ValidationError,
    django_exceptions.ValidationError,
    NotImplementedError,
    AssertionError,
    AttributeError,
)


def read_only_part(serializer: Any, sent: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sent values that no writable field takes, such as ``to_representation()`` adds."""
    writable = {name for name, field in serializer.fields.items() if not field.read_only}
    return {name: value for name, value in sent.items() if name not in writable}


def require_unchanged(
    serializer: Any,
    model: type[models.Model],
    sent: Mapping[str, Any],
    record: Mapping[str, Any],
    *,
    is_copy: bool = False,
) -> None:
    """Raise a ValidationError if a read-only value differs from the record's.

    ``is_copy`` says that the values came from an earlier copy of the record.
    """
    problems = {
        name: ["This field is read-only."]
        for name, value in sent.items()
        if not _equivalent(serializer.fields.get(name), value, record.get(name))
        and not (is_copy and _is_computed(serializer, model, name))
    }
    if problems:
        raise exceptions.ValidationError(problems)


def _is_computed(serializer: Any, model: type[models.Model], name: str) -> bool:
    """Whether the project's code computes this value, which may then vary, as an age does."""
    outputs = [item for item in outputs_of(serializer, model) if item.top_name == name]
    return not outputs or not are_plain(outputs)


def _equivalent(field: Any, sent: Any, shown: Any) -> bool:
    if same(sent, shown):
        return True
    if isinstance(field, serializers.FileField):
        return is_same_file(sent, shown)
    if field is None or None in (sent, shown) or isinstance(field, serializers.RelatedField):
        return str(sent) == str(shown)
    try:
        return same(field.to_internal_value(sent), field.to_internal_value(shown))
    except UNREADABLE:
        return False
