"""Keeps django-simple-history's copy of a model's fields whole."""

from django.db import models

from django_fieldspace.declarations import AnyField


def add_to_history(model: type[models.Model], name: str, column: AnyField) -> None:
    """The package copies the fields as the class is made, and later saves all that it then has.

    So a column that comes between must be given to the historical model too.
    """
    manager = getattr(model._meta, "simple_history_manager_attribute", None)
    if manager is not None:
        column.contribute_to_class(getattr(model, manager).model, name)
