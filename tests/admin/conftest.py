import sys
import types

import pytest
from django.contrib import admin
from django.urls import include, path

from django_fieldspace.routers import FieldSpaceRouter


@pytest.fixture
def serve(settings, monkeypatch):
    """Serve an admin site of the test's own, and its viewsets below /api/."""

    def serve(admins, **viewsets):
        site = admin.AdminSite(name="asked")
        for model, model_admin in admins.items():
            site.register(model, model_admin)
        router = FieldSpaceRouter()
        for name, viewset in viewsets.items():
            router.register(name, viewset, name)
        module = types.ModuleType(f"urls_{id(site)}")
        module.urlpatterns = [path("admin/", site.urls), path("api/", include(router.urls))]
        monkeypatch.setitem(sys.modules, module.__name__, module)
        settings.ROOT_URLCONF = module.__name__

    return serve
