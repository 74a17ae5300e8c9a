"""Include these where ``/datasets`` should be. A trailing slash is accepted, without a redirect."""

from django.urls import re_path

from django_fieldspace.api.endpoints.routes import UnknownRoute
from django_fieldspace.contrib.icar import views

app_name = "fieldspace_icar"

urlpatterns = [
    re_path(r"^datasets/?$", views.DatasetListView.as_view(), name="datasets"),
    re_path(r"^datasets/(?P<name>[^/]+)/?$", views.DatasetView.as_view(), name="dataset"),
    re_path(r"^datasets/(?P<name>[^/]+)/changes/?$", views.ChangesView.as_view(), name="changes"),
    re_path(
        r"^datasets/(?P<name>[^/]+)/resources/?$", views.ResourcesView.as_view(), name="resources"
    ),
    # The protocol spells this one path both ways.
    re_path(
        r"^dataset/(?P<name>[^/]+)/resources/?$",
        views.ResourcesView.as_view(),
        name="resources-singular",
    ),
    re_path(r"^datasets/[^/]+/.", UnknownRoute.as_view()),
]
