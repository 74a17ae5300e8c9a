"""Builds the mount's URLs: ``path("v1/", include(kinto_urls(router)))``."""

from __future__ import annotations

import re
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.urls import re_path

from django_fieldspace.api.endpoints.routes import CatchAllPattern
from django_fieldspace.api.pagination import FieldSpacePagination
from django_fieldspace.api.traits import traits_of, variant_of
from django_fieldspace.api.viewsets import GenericResourceViewSet
from django_fieldspace.contrib.kinto import server
from django_fieldspace.contrib.kinto.dialect import KintoPagination, KintoRecords
from django_fieldspace.routers import RecordRouter

__all__ = ["kinto_urls"]

NAME = "[a-zA-Z0-9][a-zA-Z0-9_-]*"


class MountRouter(RecordRouter):
    def __init__(self, native: Any) -> None:
        super().__init__()
        self.native = native

    def get_peers(self) -> list[tuple[str, Any, str]]:
        return list(self.native.registry)


def kinto_urls(router: Any, bucket: str = "default") -> list[Any]:
    """Return URLs that serve each of the router's collections whose prefix is a plain name."""
    if not re.fullmatch(NAME, bucket):
        raise ImproperlyConfigured(
            f"{bucket!r} cannot name a bucket. Use letters, digits, - and _."
        )
    collections = {
        prefix: viewset
        for prefix, viewset, _ in router.registry
        if issubclass(viewset, GenericResourceViewSet) and re.fullmatch(NAME, prefix)
    }
    mounted = MountRouter(router)
    for name, viewset in collections.items():
        prefix = f"buckets/{bucket}/collections/{name}/records"
        mounted.register(prefix, _speaking_kinto(viewset), f"kinto-{bucket}-{name}")
    records = mounted.urls
    containers = {"patterns": records, "bucket": bucket, "collections": collections}
    reachable = [
        *records,
        re_path(r"^$", server.Root.as_view(patterns=records, bucket=bucket)),
        *_container_urls("buckets", server.Containers.as_view(of_buckets=True, **containers)),
        *_container_urls(f"buckets/{bucket}/collections", server.Containers.as_view(**containers)),
    ]
    unknown = server.Unknown.as_view()
    return [
        *reachable,
        re_path(
            r"^batch/?$", server.Batch.as_view(patterns=[*reachable, re_path("^buckets/", unknown)])
        ),
        re_path(r"^__heartbeat__$", server.Heartbeat.as_view()),
        re_path(r"^__lbheartbeat__$", server.LoadBalancerHeartbeat.as_view()),
        CatchAllPattern(unknown),
    ]


def _speaking_kinto(viewset: Any) -> Any:
    paginator: Any = KintoPagination
    own = viewset.pagination_class or FieldSpacePagination
    if issubclass(own, FieldSpacePagination) and traits_of(viewset).paginate_queryset:
        paginator = type("KintoPagination", (KintoPagination, own), {})  # It may hide rows.
    return variant_of(viewset, (KintoRecords, viewset), pagination_class=paginator)


def _container_urls(prefix: str, view: Any) -> list[Any]:
    return [re_path(rf"^{prefix}/?$", view), re_path(rf"^{prefix}/(?P<name>[^/]+)/?$", view)]
