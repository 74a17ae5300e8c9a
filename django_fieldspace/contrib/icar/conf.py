"""The ``FIELDSPACE["ICAR"]`` setting: its keys, their defaults, and live access to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from django_fieldspace.conf import build_section, get_settings
from django_fieldspace.models.documents import ValueLimit


@dataclass(frozen=True)
class DatasetSettings:
    PULL: bool = True
    PUSH: bool = False
    #: Dotted paths of ``ModelBacking`` subclasses.
    MODELS: Sequence[str] = ()
    #: Parts of the built-in store. By default, a dataset without models has one of its own name.
    STORES: Sequence[str] | None = None
    #: The resource types that the dataset writes to the store. Empty means any.
    TYPES: Sequence[str] = ()
    #: Whether only its own ``meta.source`` may replace or delete a resource.
    PROTECT_SOURCES: bool = False


@dataclass(frozen=True)
class JWTSettings:
    ALGORITHMS: Sequence[str] = ()
    ISSUER: str = ""
    AUDIENCE: str = ""
    SECRET: str | None = field(default=None, repr=False)
    PUBLIC_KEY: str | None = None
    JWKS_URL: str | None = None
    LEEWAY_SECONDS: int = 30
    DATASETS_CLAIM: str = "icar_datasets"
    LOCATIONS_CLAIM: str = "icar_locations"


@dataclass(frozen=True)
class IcarSettings:
    DATASETS: Mapping[str, DatasetSettings] = field(default_factory=dict)
    #: ``meta.source`` of the resources that come from this project's models.
    SOURCE: str = ""
    JWT: JWTSettings | None = None
    SCHEMAS: str | Path | None = None
    PAGE_SIZE: int = 1_000
    MAX_PAGE_BYTES: int = 10 * 1024 * 1024
    MAX_PUSH_BYTES: int = 50 * 1024 * 1024
    MAX_JSON_VALUES: int = 5_000_000
    MAX_RESPONSE_BYTES: int = 256 * 1024 * 1024
    MAX_RESOURCES_PER_LOCATION: int = 20_000_000

    def value_limit(self, pushes: int = 1) -> ValueLimit:
        """Return the limit on JSON values for as much text as this many pushes can hold."""
        return ValueLimit(self.MAX_JSON_VALUES * pushes, "ICAR's MAX_JSON_VALUES")


def get_icar_settings() -> IcarSettings:
    """Return the setting as it is now, so that ``override_settings`` applies."""
    given = dict(get_settings().ICAR or {})
    datasets = given.get("DATASETS", {})
    given["DATASETS"] = {
        name: build_section(DatasetSettings, item) for name, item in datasets.items()
    }
    if given.get("JWT") is not None:
        given["JWT"] = build_section(JWTSettings, given["JWT"])
    return build_section(IcarSettings, given)
