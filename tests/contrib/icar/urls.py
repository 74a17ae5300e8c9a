from django.contrib import admin
from django.urls import include, path

urlpatterns = [path("", include("django_fieldspace.contrib.icar.urls")), path("admin/", admin.site.urls)]
