from django.contrib import admin
from django.urls import include, path

urlpatterns = [
    path("admin/", admin.site.urls),
    path("pods/", include("django_fieldspace.contrib.gpodder.urls", namespace="pods")),
]
