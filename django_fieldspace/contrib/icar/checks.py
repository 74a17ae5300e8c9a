"""System checks on ``FIELDSPACE["ICAR"]`` and on the backings that it names."""

from __future__ import annotations

import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.utils.module_loading import import_string

from django_fieldspace.checks.settings import NOT_NEGATIVE, POSITIVE, SECTION, Rule, check_section
from django_fieldspace.contrib.icar.backings import Location, ModelBacking
from django_fieldspace.contrib.icar.conf import DatasetSettings, IcarSettings, JWTSettings, get_icar_settings
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.schemas import Schemas
from django_fieldspace.tracking.layout import is_synced, scope_field, value_field

ROOT = "FIELDSPACE['ICAR']"
NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,99}")
NAME_HINT = "up to 100 lower-case letters, digits, dots, hyphens and underscores"
SHARED_SECRET = {"HS256", "HS384", "HS512"}
KEY_PAIR = {"EdDSA", "ES256K", *(kind + size for kind in ("RS", "PS", "ES") for size in ("256", "384", "512"))}


def _is_texts(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) and item for item in value)


TEXT: Rule = ("a string that is not empty", lambda value: isinstance(value, str) and value)
TEXTS: Rule = ("a list of strings", _is_texts)
FLAG: Rule = ("True or False", lambda value: isinstance(value, bool))
RULES: dict[str, Rule] = {
    **dict.fromkeys(["DATASETS", "JWT"], SECTION),
    **dict.fromkeys(["PULL", "PUSH"], FLAG),
    **dict.fromkeys(["MODELS", "TYPES", "ALGORITHMS"], TEXTS),
    **dict.fromkeys(["PAGE_SIZE", "MAX_PAGE_BYTES", "MAX_PUSH_BYTES"], POSITIVE),
    "SOURCE": ("a string", lambda value: isinstance(value, str)),
    "LEEWAY_SECONDS": NOT_NEGATIVE,
    "SCHEMAS": ("the path of a folder", lambda value: isinstance(value, str | Path)),
    "STORES": (
        f"a list of different names, each {NAME_HINT}",
        lambda value: _is_texts(value) and all(map(NAME.fullmatch, value)) and len(set(value)) == len(value),
    ),
    "JWKS_URL": (
        "an https:// URL (http:// is for loopback only)",
        lambda value: isinstance(value, str) and re.match(r"https://\S|http://(localhost|127\.0\.0\.1)[:/]", value),
    ),
}


def check_icar(**kwargs: Any) -> list[CheckMessage]:
    outer = getattr(settings, "FIELDSPACE", {})
    given = outer.get("ICAR") if isinstance(outer, dict) else False
    if not isinstance(given, dict | None):
        return []  # The core reports this.
    if found := list(_shapes(given or {})):
        return found
    config = get_icar_settings()
    return [*_datasets(config), *_backings(config), *_jwt(config.JWT), *_schemas(config)]


def _shapes(given: dict[str, Any]) -> Iterator[CheckMessage]:
    yield from _section(given, IcarSettings, ROOT)
    if isinstance(given.get("JWT"), dict):
        yield from _section(given["JWT"], JWTSettings, f"{ROOT}['JWT']")
    for name, dataset in given["DATASETS"].items() if isinstance(given.get("DATASETS"), dict) else ():
        where = f"{ROOT}['DATASETS'][{name!r}]"
        if not isinstance(name, str) or not NAME.fullmatch(name):
            yield Error(f"{name!r} cannot name a dataset.", f"Use {NAME_HINT}.", id="fieldspace.E603")
        if isinstance(dataset, dict):
            yield from _section(dataset, DatasetSettings, where)
        else:
            yield Error(f"{where} is not a dict.", "Write {} or {'PUSH': True}.", id="fieldspace.E602")


def _section(given: dict[str, Any], section: type, where: str) -> Iterator[CheckMessage]:
    return check_section(given, section, where, RULES, TEXT, ("E601", "E602"))


def _datasets(config: IcarSettings) -> Iterator[CheckMessage]:
    for name, dataset in config.DATASETS.items():
        if dataset.STORES is not None and not dataset.STORES and not dataset.MODELS:
            yield Error(f"Nothing backs the dataset {name!r}.", "Give it MODELS or STORES.", id="fieldspace.E604")
        if len(set(dataset.MODELS)) < len(dataset.MODELS):
            yield Error(f"The dataset {name!r} lists a model twice.", "List each once.", id="fieldspace.E604")
    if not config.SOURCE and any(dataset.MODELS for dataset in config.DATASETS.values()):
        hint = f"Set {ROOT}['SOURCE'] to a name for this server alone, such as 'com.example.farm'."
        yield Error("Resources from models need a meta.source.", hint, id="fieldspace.E605")


def _backings(config: IcarSettings) -> Iterator[CheckMessage]:
    numbered: dict[tuple[str, Any], str] = {}
    pushed = {path for dataset in config.DATASETS.values() if dataset.PUSH for path in dataset.MODELS}
    for path in dict.fromkeys(path for dataset in config.DATASETS.values() for path in dataset.MODELS):
        try:
            backing = _load(path)
        except (ImportError, ImproperlyConfigured) as error:
            hint = "Name a subclass of ModelBacking with a synced queryset, a serializer_class and a resource_type."
            yield Error(f"{path} cannot back a dataset: {error}", hint, id="fieldspace.E606")
            continue
        if problem := _location_problem(backing):
            hint = "Set location_scheme for a model with a sync_scope, or location for one without."
            yield Error(f"{path} {problem}.", hint, id="fieldspace.E607")
        # Only UUIDs can share a prefix without meeting, and only in different models.
        is_uuid = isinstance(value_field(backing.model._meta.pk), models.UUIDField)
        other = numbered.setdefault((backing.prefix, backing.model if is_uuid else None), path)
        if other != path:
            hint = "Give each a source_id_prefix of its own."
            yield Error(f"{path} and {other} can give out the same sourceId.", hint, id="fieldspace.E608")
        if path in pushed and backing.using != database():
            hint = "A push is one transaction. Route the model and the fieldspace_icar app to one database."
            yield Error(f"{path} takes pushes, but is in another database.", hint, id="fieldspace.E609")


def _load(path: str) -> ModelBacking:
    found = import_string(path)
    if not isinstance(found, type) or not issubclass(found, ModelBacking):
        raise ImproperlyConfigured("It is not a subclass of ModelBacking.")
    for name, method in (("queryset", "get_queryset"), ("serializer_class", "get_serializer"), ("resource_type", "")):
        if not hasattr(found, name) and getattr(found, method, None) is getattr(ModelBacking, method, None):
            raise ImproperlyConfigured(f"It has no {name}.")
    backing = found()
    if not is_synced(backing.model):
        raise ImproperlyConfigured(f"{backing.model.__name__} does not inherit LastModifiedMixin.")
    if backing.source_field not in (None, *(field.name for field in backing.model._meta.concrete_fields)):
        raise ImproperlyConfigured(f"Its source_field {backing.source_field!r} is not a column.")
    return backing


def _location_problem(backing: ModelBacking) -> str | None:
    if (field := scope_field(backing.model)) is None:
        return None if isinstance(backing.location, Location) else "has no location for its rows"
    if backing.location is not None:
        return "sets one location for a model that has a sync_scope"
    own = [getattr(type(backing), name) is not getattr(ModelBacking, name) for name in ("get_location", "get_scope")]
    if any(own) and not all(own):
        return "overrides only one of get_location() and get_scope()"
    is_text = isinstance(value_field(field), models.CharField | models.TextField)
    return None if backing.location_scheme or is_text or all(own) else "has no scheme for the ids in its scope column"


def _jwt(config: JWTSettings | None) -> Iterator[CheckMessage]:
    if config is None:
        return
    if not find_spec("jwt") or (not config.SECRET and not find_spec("cryptography")):
        hint = "Install django-fieldspace[jwt]."
        yield Error("JWT is configured, but PyJWT or its cryptography is not installed.", hint, id="fieldspace.E610")
        return
    if missing := [name for name in ("ALGORITHMS", "ISSUER", "AUDIENCE") if not getattr(config, name)]:
        hint = "A token is checked against ALGORITHMS, ISSUER and AUDIENCE, so set all three."
        yield Error(f"{ROOT}['JWT'] lacks {', '.join(missing)}.", hint, id="fieldspace.E611")
    if sum(map(bool, (config.SECRET, config.PUBLIC_KEY, config.JWKS_URL))) != 1:
        hint = "Set exactly one of SECRET, PUBLIC_KEY and JWKS_URL."
        yield Error(f"{ROOT}['JWT'] does not name one key.", hint, id="fieldspace.E611")
    elif wrong := set(config.ALGORITHMS) - (suited := SHARED_SECRET if config.SECRET else KEY_PAIR):
        hint = f"Choose from: {', '.join(sorted(suited))}."
        yield Error(f"{', '.join(sorted(wrong))} cannot be used with this kind of key.", hint, id="fieldspace.E612")
    elif key := config.SECRET or config.PUBLIC_KEY:
        yield from _key(key, config)


def _key(key: str, config: JWTSettings) -> Iterator[CheckMessage]:
    import jwt

    for name in config.ALGORITHMS:
        try:
            prepared = jwt.get_algorithm_by_name(name).prepare_key(key)
        except (jwt.PyJWTError, ValueError, TypeError):
            prepared = None
        if prepared is None or hasattr(prepared, "private_bytes"):
            hint = "PUBLIC_KEY is a public key in PEM form, and SECRET a random string."
            yield Error(f"The JWT key does not suit {name}.", hint, id="fieldspace.E612")
    if config.SECRET and len(key.encode()) < 32:
        yield Warning("The JWT SECRET is short enough to guess.", "Use 32 random bytes or more.", id="fieldspace.W601")


def _schemas(config: IcarSettings) -> Iterator[CheckMessage]:
    if config.SCHEMAS is None:
        return
    hint = "Point SCHEMAS at a whole copy of ICAR's schemas: the folder that holds resources/, types/ and enums/."
    try:
        broken = Schemas(Path(config.SCHEMAS)).broken_references()
    except (ImproperlyConfigured, OSError) as error:
        yield Error(str(error), hint, id="fieldspace.E613")
        return
    if broken:
        yield Warning(f"The schemas refer to missing files: {', '.join(broken[:5])}.", hint, id="fieldspace.W602")
