"""Authenticators for any DRF view."""

from django_fieldspace.api.http.authentication import (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
)

__all__ = ["BearerTokenAuthentication", "CachedBasicAuthentication"]
