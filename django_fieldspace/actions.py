"""FieldSpace actions: named operations that a client calls, such as ``play``."""

from django_fieldspace.api.actions import ActionFailed, ActionView

__all__ = ["ActionFailed", "ActionView"]
