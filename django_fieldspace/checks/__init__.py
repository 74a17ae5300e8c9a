"""System checks for what would break sync without an error. ``docs/reference.md`` lists them."""

from django.core import checks

from django_fieldspace.checks.actions import check_actions
from django_fieldspace.checks.database import check_deployment, check_routing, check_triggers
from django_fieldspace.checks.models import (
    check_dependencies,
    check_models,
    check_rules,
    check_stamping,
)
from django_fieldspace.checks.serializers import check_keys
from django_fieldspace.checks.settings import check_settings
from django_fieldspace.checks.viewsets import check_viewsets


def register() -> None:
    checks.register(check_settings)
    checks.register(check_deployment, deploy=True)
    checks.register(check_models, checks.Tags.models)
    checks.register(check_stamping, checks.Tags.models)
    checks.register(check_dependencies, checks.Tags.models)
    checks.register(check_rules, checks.Tags.models)
    checks.register(check_keys, checks.Tags.models)
    checks.register(check_routing, checks.Tags.models)
    checks.register(check_triggers, checks.Tags.database)
    checks.register(check_viewsets, checks.Tags.urls)
    checks.register(check_actions, checks.Tags.urls)
