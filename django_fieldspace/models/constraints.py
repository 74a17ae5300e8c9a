"""Uniqueness that leaves out deleted rows and empty values."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

from django.core.exceptions import ValidationError
from django.db import DEFAULT_DB_ALIAS, NotSupportedError, models, router
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler
from django.utils.hashable import make_hashable
from django.utils.translation import gettext

from django_fieldspace.declarations import concrete, id_field, id_of


class Filled(models.Func):
    """True unless the value is null or, for text, empty."""

    output_field = models.BooleanField()

    def as_sql(  # type: ignore[override]
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> tuple[str, Any]:
        [source] = self.get_source_expressions()
        is_text = isinstance(
            source.output_field, models.CharField | models.TextField | models.FileField
        )
        template = "(%(expressions)s <> '')" if is_text else "(%(expressions)s IS NOT NULL)"
        return super().as_sql(compiler, connection, template=template, **extra)


class UniqueAmongLive(models.UniqueConstraint):
    """No two live rows share these fields. A row with one of them null or empty has no rival."""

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
        # Django skips a condition on a field that a form leaves out, as all do with `deleted`.
        if set(exclude or ()) & set(self.fields) or getattr(instance, "deleted", False):
            return
        if not rivals(model, instance, self.fields, self.condition, using).exists():
            return
        if self.violation_error_message != self.default_violation_error_message:
            raise ValidationError(
                self.get_violation_error_message(), code=self.violation_error_code
            )
        error = instance.unique_error_message(model, self.fields)
        error.code = self.violation_error_code or error.code
        raise error


def claims_of(
    instance: models.Model, exclude: Collection[str]
) -> Iterator[tuple[Sequence[str], Hashable]]:
    """Yield the fields and values of each ``UniqueAmongLive`` that binds a form's instance."""
    if getattr(instance, "deleted", False):
        return
    for constraint in _unique_among_live(type(instance)):
        fields: list[Any] = [instance._meta.get_field(name) for name in constraint.fields]
        if any(field.name in exclude for field in fields):
            continue
        values = [_claimed_value(instance, field) for field in fields]
        if not any(value is None or value == "" for value in values):
            yield [field.name for field in fields], make_hashable(values)


def _claimed_value(instance: models.Model, field: Any) -> Any:
    value = getattr(instance, field.attname)
    if value is None and field.is_relation:
        parent = field.get_cached_value(instance, None)
        if parent is not None:  # An inline's parent, which is being added and has no key yet.
            return ("unsaved", id(parent))
    return value


def refuse_id_of_deleted(instance: models.Model, exclude: Collection[str]) -> None:
    """Raise ``ValidationError`` if a soft-deleted row has the instance's id.

    A deleted row keeps its ``sync_key``, and Django looks for a rival among live rows only.
    """
    model = type(instance)
    key = id_field(model)
    if key.primary_key or key.name in exclude:
        return
    if hasattr(id_of(instance), "resolve_expression"):  # The database will give the value.
        return
    using = router.db_for_write(model, instance=instance)
    if rivals(model, instance, [key.name], models.Q(deleted=True), using).exists():
        problem = gettext(
            "A deleted %(model)s has this %(field)s. Restore that one, or delete it permanently."
        )
        names = {"model": model._meta.verbose_name, "field": key.verbose_name}
        raise ValidationError({key.name: ValidationError(problem, "unique", names)})


def refuse_as_conflict_target(model: type[models.Model], names: Collection[str]) -> None:
    """Raise ``NotSupportedError`` if only a ``UniqueAmongLive`` makes these fields unique.

    Django cannot write the condition that ON CONFLICT needs to find a partial index.
    """
    meta = concrete(model)._meta

    def fields_named(names: Collection[str]) -> set[Any]:
        return {meta.pk if name == "pk" else meta.get_field(name) for name in names}

    target = fields_named(names)
    whole = [[field.name] for field in meta.fields if field.unique]
    whole += [list(names) for names in meta.unique_together]
    whole += [list(constraint.fields) for constraint in meta.total_unique_constraints]
    if target in map(fields_named, whole):
        return
    for constraint in _unique_among_live(model):
        if fields_named(constraint.fields) == target:
            raise NotSupportedError(
                f"bulk_create(update_conflicts=True) cannot use the UniqueAmongLive constraint "
                f"{constraint.name!r}, which leaves out deleted rows. Call update_or_create() for "
                "each row, or give the rows their primary keys and set unique_fields=['pk']."
            )


def _unique_among_live(model: type[models.Model]) -> list[UniqueAmongLive]:
    constraints = concrete(model)._meta.constraints
    return [constraint for constraint in constraints if isinstance(constraint, UniqueAmongLive)]


def rivals(
    model: type[models.Model],
    instance: models.Model,
    fields: Sequence[str],
    condition: models.Q | None,
    using: str,
) -> models.QuerySet[Any]:
    """Return the other rows that hold the instance's values for a unique set of fields."""
    rows = model._base_manager.using(using).filter(condition or models.Q())
    for field in model._meta.fields:
        if field.name in fields or field.attname in fields:
            value = None if field.generated else getattr(instance, field.attname)
            if value is None:
                return rows.none()
            rows = rows.filter(**{field.attname: value})
    if instance._state.adding:
        return rows
    return rows.exclude(pk=instance.pk)
