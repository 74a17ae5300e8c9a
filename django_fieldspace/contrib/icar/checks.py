"""System checks on ``FIELDSPACE["ICAR"]`` and on the backings that it names."""

from __future__ import annotations

import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.utils.module_loading import import_string

from django_fieldspace.checks.settings import (
    BOOLEAN,
    NOT_NEGATIVE,
    POSITIVE,
    SECTION,
    Rule,
    check_section,
    given_section,
)
from django_fieldspace.contrib.icar.backings import Location, ModelBacking
from django_fieldspace.contrib.icar.conf import (
    DatasetSettings,
    IcarSettings,
    JWTSettings,
    get_icar_settings,
)
from django_fieldspace.contrib.icar.models import database
from django_fieldspace.contrib.icar.resources import BrokenReference, Schemas
from django_fieldspace.declarations import id_field, is_synced, scope_field, value_field

ROOT = "FIELDSPACE['ICAR']"
NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,99}")
NAME_HINT = "up to 100 lower-case letters, digits, dots, hyphens and underscores"
MAX_NAMED_FILES = 5
SHARED_SECRET = {"HS256", "HS384", "HS512"}
KEY_PAIR = {
    *("RS256", "RS384", "RS512"),
    *("PS256", "PS384", "PS512"),
    *("ES256", "ES384", "ES512", "ES256K"),
    "EdDSA",
}


def _is_texts(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) and item for item in value)


def _is_store_names(value: Any) -> bool:
    if not _is_texts(value):
        return False
    return all(map(NAME.fullmatch, value)) and len(set(value)) == len(value)


def _is_safe_url(value: object) -> bool:
    pattern = r"https://\S|http://(localhost|127\.0\.0\.1)[:/]"
    return isinstance(value, str) and re.match(pattern, value) is not None


TEXT: Rule = ("a string that is not empty", lambda value: isinstance(value, str) and value)
TEXTS: Rule = ("a list of strings", _is_texts)
RULES: dict[str, Rule] = {
    **dict.fromkeys(["DATASETS", "JWT"], SECTION),
    **dict.fromkeys(["PULL", "PUSH", "PROTECT_SOURCES"], BOOLEAN),
    **dict.fromkeys(["MODELS", "TYPES", "ALGORITHMS"], TEXTS),
    **dict.fromkeys(["PAGE_SIZE", "MAX_PAGE_BYTES", "MAX_PUSH_BYTES"], POSITIVE),
    **dict.fromkeys(["MAX_JSON_VALUES", "MAX_RESPONSE_BYTES"], POSITIVE),
    "MAX_RESOURCES_PER_LOCATION": POSITIVE,
    "SOURCE": ("a string", lambda value: isinstance(value, str)),
    "LEEWAY_SECONDS": NOT_NEGATIVE,
    "SCHEMAS": ("the path of a folder", lambda value: isinstance(value, str | Path)),
    "STORES": (f"a list of different names, each {NAME_HINT}", _is_store_names),
    "JWKS_URL": ("an https:// URL (http:// is for loopback only)", _is_safe_url),
}


def check_icar(**kwargs: Any) -> list[CheckMessage]:
    given = given_section("ICAR")
    if given is None:
        return []
    misshapen = list(_check_shapes(given))
    if misshapen:
        return misshapen
    config = get_icar_settings()
    return [
        *_check_datasets(config),
        *_check_backings(config),
        *_check_jwt(config.JWT),
        *_check_schemas(config),
    ]


def _check_shapes(given: dict[str, Any]) -> Iterator[CheckMessage]:
    yield from _section(given, IcarSettings, ROOT)
    if isinstance(given.get("JWT"), dict):
        yield from _section(given["JWT"], JWTSettings, f"{ROOT}['JWT']")
    if not isinstance(given.get("DATASETS"), dict):
        return
    for name, dataset in given["DATASETS"].items():
        where = f"{ROOT}['DATASETS'][{name!r}]"
        if not isinstance(name, str) or not NAME.fullmatch(name):
            hint = f"Use {NAME_HINT}."
            yield Error(f"{name!r} cannot name a dataset.", hint, id="fieldspace.E603")
        if isinstance(dataset, dict):
            yield from _section(dataset, DatasetSettings, where)
        else:
            hint = "Write {} or {'PUSH': True}."
            yield Error(f"{where} is not a dict.", hint, id="fieldspace.E602")


def _section(given: dict[str, Any], section: type, where: str) -> Iterator[CheckMessage]:
    return check_section(given, section, where, RULES, TEXT, ("E601", "E602"))


def _check_datasets(config: IcarSettings) -> Iterator[CheckMessage]:
    for name, dataset in config.DATASETS.items():
        if dataset.STORES is not None and not dataset.STORES and not dataset.MODELS:
            hint = "Give it MODELS or STORES."
            yield Error(f"Nothing backs the dataset {name!r}.", hint, id="fieldspace.E604")
        if len(set(dataset.MODELS)) < len(dataset.MODELS):
            hint = "List each once."
            yield Error(f"The dataset {name!r} lists a model twice.", hint, id="fieldspace.E604")
    if not config.SOURCE and any(dataset.MODELS for dataset in config.DATASETS.values()):
        hint = f"Set {ROOT}['SOURCE'] to a name for this server alone, such as 'com.example.farm'."
        yield Error("Resources from models need a meta.source.", hint, id="fieldspace.E605")


def _check_backings(config: IcarSettings) -> Iterator[CheckMessage]:
    datasets = config.DATASETS.values()
    paths = [path for dataset in datasets for path in dataset.MODELS]
    first_path_by_id_space: dict[tuple[str, type | None], str] = {}
    for path in dict.fromkeys(paths):
        try:
            backing = _load(path)
        except (ImportError, ImproperlyConfigured) as error:
            yield Error(
                f"{path} cannot back a dataset: {error}",
                "Name a subclass of ModelBacking with a synced queryset, a serializer_class "
                "and a resource_type.",
                id="fieldspace.E606",
            )
            continue
        problem = _location_problem(backing)
        if problem:
            hint = "Set location_scheme for a model with a sync_scope, or location for one without."
            yield Error(f"{path} {problem}.", hint, id="fieldspace.E607")
        first_path = first_path_by_id_space.setdefault(_id_space(backing), path)
        if first_path != path:
            message = f"{path} and {first_path} can give out the same sourceId."
            hint = "Give each a source_id_prefix of its own."
            yield Error(message, hint, id="fieldspace.E608")
        listed_in = [dataset for dataset in datasets if path in dataset.MODELS]
        if any(dataset.PUSH for dataset in listed_in) and backing.using != database():
            yield Error(
                f"{path} takes pushes, but is in another database.",
                "A push is one transaction. "
                "Route the model and the fieldspace_icar app to one database.",
                id="fieldspace.E609",
            )
        if any(dataset.PROTECT_SOURCES for dataset in listed_in) and not backing.source_field:
            yield Error(
                f"{path} is in a dataset with PROTECT_SOURCES, but does not keep a row's source.",
                "Give the model a column for it, and name that as source_field.",
                id="fieldspace.E614",
            )


def _id_space(backing: ModelBacking) -> tuple[str, type | None]:
    """Return a key that is equal for backings whose sourceIds can collide.

    Only UUIDs can share a prefix safely, and only in different models.
    """
    if isinstance(value_field(id_field(backing.model)), models.UUIDField):
        return backing.prefix, backing.model
    return backing.prefix, None


def _load(path: str) -> ModelBacking:
    found = import_string(path)
    if not isinstance(found, type) or not issubclass(found, ModelBacking):
        raise ImproperlyConfigured("It is not a subclass of ModelBacking.")
    if not hasattr(found, "queryset") and not _overrides(found, "get_queryset"):
        raise ImproperlyConfigured("It has no queryset.")
    if not hasattr(found, "serializer_class") and not _overrides(found, "get_serializer"):
        raise ImproperlyConfigured("It has no serializer_class.")
    if not hasattr(found, "resource_type"):
        raise ImproperlyConfigured("It has no resource_type.")
    backing = found()
    if not is_synced(backing.model):
        raise ImproperlyConfigured(f"{backing.model.__name__} does not inherit LastModifiedMixin.")
    columns = [field.name for field in backing.model._meta.concrete_fields]
    if backing.source_field is not None and backing.source_field not in columns:
        raise ImproperlyConfigured(f"Its source_field {backing.source_field!r} is not a column.")
    return backing


def _overrides(backing_class: type[ModelBacking], method: str) -> bool:
    return getattr(backing_class, method) is not getattr(ModelBacking, method)


def _location_problem(backing: ModelBacking) -> str | None:
    field = scope_field(backing.model)
    if field is None:
        return None if isinstance(backing.location, Location) else "has no location for its rows"
    if backing.location is not None:
        return "sets one location for a model that has a sync_scope"
    has_own_mapping = _overrides(type(backing), "get_location")
    if has_own_mapping != _overrides(type(backing), "get_scope"):
        return "overrides only one of get_location() and get_scope()"
    is_text = isinstance(value_field(field), models.CharField | models.TextField)
    if backing.location_scheme or is_text or has_own_mapping:
        return None
    return "has no scheme for the ids in its scope column"


def _check_jwt(config: JWTSettings | None) -> Iterator[CheckMessage]:
    if config is None:
        return
    if not find_spec("jwt") or (not config.SECRET and not find_spec("cryptography")):
        hint = "Install django-fieldspace[jwt]."
        message = "JWT is configured, but PyJWT or its cryptography is not installed."
        yield Error(message, hint, id="fieldspace.E610")
        return
    missing = [name for name in ("ALGORITHMS", "ISSUER", "AUDIENCE") if not getattr(config, name)]
    if missing:
        hint = "A token is checked against ALGORITHMS, ISSUER and AUDIENCE, so set all three."
        yield Error(f"{ROOT}['JWT'] lacks {', '.join(missing)}.", hint, id="fieldspace.E611")

    keys = [key for key in (config.SECRET, config.PUBLIC_KEY, config.JWKS_URL) if key]
    suited = SHARED_SECRET if config.SECRET else KEY_PAIR
    wrong = set(config.ALGORITHMS) - suited
    if len(keys) != 1:
        hint = "Set exactly one of SECRET, PUBLIC_KEY and JWKS_URL."
        yield Error(f"{ROOT}['JWT'] does not name one key.", hint, id="fieldspace.E611")
    elif wrong:
        hint = f"Choose from: {', '.join(sorted(suited))}."
        message = f"{', '.join(sorted(wrong))} cannot be used with this kind of key."
        yield Error(message, hint, id="fieldspace.E612")
    elif not config.JWKS_URL:
        yield from _check_key(keys[0], config)


def _check_key(key: str, config: JWTSettings) -> Iterator[CheckMessage]:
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
        hint = "Use 32 random bytes or more."
        yield Warning("The JWT SECRET is short enough to guess.", hint, id="fieldspace.W601")


def _check_schemas(config: IcarSettings) -> Iterator[CheckMessage]:
    if config.SCHEMAS is None:
        return
    hint = (
        "Point SCHEMAS at a whole copy of ICAR's schemas: "
        "the folder that holds resources/, types/ and enums/."
    )
    try:
        broken = Schemas(Path(config.SCHEMAS)).broken_references()
    except (ImproperlyConfigured, OSError) as error:
        yield Error(str(error), hint, id="fieldspace.E613")
        return
    needed = [reference for reference in broken if reference.is_needed]
    if needed:
        yield _missing_files(needed, f"Resources that need a missing file are refused. {hint}")
    elif broken:
        yield _missing_files(
            broken,
            "No resource's schema needs what is missing, and ICAR's own copy has such a gap. "
            "A type without a schema is refused. Add the missing file, or delete the one that "
            "refers to it.",
        )


def _missing_files(broken: list[BrokenReference], hint: str) -> Warning:
    sentences = [f"{item.referrer} refers to {item.target}, which is missing." for item in broken]
    if len(sentences) > MAX_NAMED_FILES:
        sentences[MAX_NAMED_FILES:] = [f"There are {len(broken) - MAX_NAMED_FILES} more."]
    return Warning(" ".join(sentences), hint, id="fieldspace.W602")
