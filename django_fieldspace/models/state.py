"""Where state is stored: one row for each section of the provider or of a user."""

from __future__ import annotations

import re
from typing import Any

import jsonschema
from django.core.exceptions import ValidationError
from django.db import models, router
from django.utils.translation import gettext_lazy as _

from django_fieldspace.conf import get_settings
from django_fieldspace.models import documents
from django_fieldspace.models.mixins import SyncModel

NAME = r"[A-Za-z][A-Za-z0-9_-]{0,63}"
RESERVED_NAMES = ("stream", "ws")
MOST_KNOWN_KEYS = 1000


def validate_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in RESERVED_NAMES:
        problem = _(
            "%(name)s cannot name a section. A name is a letter, "
            "then up to 63 letters, digits, - or _, and is neither stream nor ws."
        )
        raise ValidationError(problem % {"name": repr(name)})


class StateSection(SyncModel):
    id = models.CharField(primary_key=True, max_length=320, editable=False)
    #: A user's key as text, or empty for the provider.
    #: No foreign key: users may be in another database.
    owner = models.CharField(max_length=255, blank=True)
    name = models.CharField(max_length=64, validators=[validate_name])
    value = models.JSONField(default=dict, blank=True)
    #: Every key that the value has had after the stamp ``known_since``. A stream that resumes nulls
    #: those that are gone, which it could not tell from the present value.
    known = models.JSONField(
        default=dict, db_default=models.Value({}, models.JSONField()), editable=False
    )
    known_since = models.BigIntegerField(default=0, db_default=0, editable=False)

    sync_scope = "owner"

    class Meta:
        db_table = "fieldspace_state"
        verbose_name = _("state section")
        verbose_name_plural = _("state sections")

    def __str__(self) -> str:
        if not self.owner:
            return self.name
        return _("%(name)s of user %(owner)s") % {"name": self.name, "owner": self.owner}

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.pk = self.pk or self.key(self.owner, self.name)
        using = kwargs.get("using") or router.db_for_write(type(self), instance=self)
        stored = type(self).all_objects.using(using).filter(pk=self.pk).first()
        if stored:
            self.known = documents.keys_of(stored.known, stored.value)
            self.known_since = stored.known_since
            if documents.count_keys(self.known) > MOST_KNOWN_KEYS:
                self.known = {}
                self.known_since = stored.last_modified + 1
        super().save(*args, **kwargs)

    @staticmethod
    def key(owner: str, name: str) -> str:
        return f"{name}:{owner}"

    def clean(self) -> None:
        if not isinstance(self.value, dict):
            raise ValidationError({"value": "A section's value is a JSON object."})
        try:
            documents.check(self.value)
            declared = get_settings().STATE_SECTIONS.get(self.name, {})
            jsonschema.validate(self.value, declared.get("schema", {}))
        except documents.DocumentError as error:
            raise ValidationError({"value": f"The value {error}"}) from error
        except jsonschema.ValidationError as error:
            where = {"path": error.json_path, "problem": error.message}
            raise ValidationError({"value": _("At %(path)s: %(problem)s") % where}) from error
