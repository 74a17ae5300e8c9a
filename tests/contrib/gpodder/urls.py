from django.urls import include, path

from tests.testapp.urls import urlpatterns as others

urlpatterns = [*others, path("", include("django_fieldspace.contrib.gpodder.urls"))]
