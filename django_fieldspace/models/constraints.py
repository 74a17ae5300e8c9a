"""Uniqueness that leaves out deleted rows and empty values."""

from collections.abc import Collection, Sequence
from typing import Any

from django.core.exceptions import ValidationError
from django.db import DEFAULT_DB_ALIAS, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler


class Filled(models.Func):
    """True unless the value is null or, for text, empty."""

    output_field = models.BooleanField()

    def as_sql(  # type: ignore[override]
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> tuple[str, Any]:
        [source] = self.get_source_expressions()
        is_text = isinstance(source.output_field, models.CharField | models.TextField | models.FileField)
        template = "(%(expressions)s <> '')" if is_text else "(%(expressions)s IS NOT NULL)"
        return super().as_sql(compiler, connection, template=template, **extra)


class UniqueAmongLive(models.UniqueConstraint):
    """No two live rows share these fields. A row with one of them null or empty conflicts with none."""

    def __init__(
        self,
        *,
        fields: Sequence[str],
        name: str,
        violation_error_code: str | None = None,
        violation_error_message: str | None = None,
    ) -> None:
        super().__init__(
            fields=fields,
            name=name,
            condition=models.Q(*(Filled(field) for field in fields), deleted=False),
            violation_error_code=violation_error_code,
            violation_error_message=violation_error_message,
        )

    def deconstruct(self) -> tuple[str, Sequence[Any], dict[str, Any]]:
        _, args, kwargs = super().deconstruct()
        del kwargs["condition"]
        return "django_fieldspace.models.UniqueAmongLive", args, kwargs

    def validate(
        self,
        model: type[models.Model],
        instance: models.Model,
        exclude: Collection[str] | None = None,
        using: str = DEFAULT_DB_ALIAS,
    ) -> None:
        # Django skips a condition on a field that a form leaves out, and every form leaves out `deleted`.
        if set(exclude or ()) & set(self.fields) or getattr(instance, "deleted", False):
            return
        if not rivals(model, instance, self.fields, self.condition, using).exists():
            return
        if self.violation_error_message != self.default_violation_error_message:
            raise ValidationError(self.get_violation_error_message(), code=self.violation_error_code)
        error = instance.unique_error_message(model, self.fields)
        error.code = self.violation_error_code or error.code
        raise error


def rivals(
    model: type[models.Model],
    instance: models.Model,
    fields: Sequence[str],
    condition: models.Q | None,
    using: str,
) -> models.QuerySet[Any]:
    """The other rows that hold the instance's values for a unique set of fields."""
    rows = model._base_manager.using(using).filter(condition or models.Q())
    for field in model._meta.fields:
        if field.name in fields or field.attname in fields:
            value = None if field.generated else getattr(instance, field.attname)
            if value is None:
                return rows.none()
            rows = rows.filter(**{field.attname: value})
    return rows if instance._state.adding else rows.exclude(pk=instance.pk)
