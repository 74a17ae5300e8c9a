import uuid

from django.urls import include, path

from django_fieldspace.routers import FieldSpaceRouter
from example_project import urls as example
from example_project.board.api import MembersViewSet


def get_scopes(view):
    """The teams that the benchmark gives each user: the first, and the one with the user's own number."""
    return [uuid.UUID(int=0), uuid.UUID(int=view.request.user.pk)]


router = FieldSpaceRouter()
for name, viewset, _ in example.router.registry:
    if issubclass(viewset, MembersViewSet):
        router.register(name, type(f"Known{viewset.__name__}", (viewset,), {"get_scopes": get_scopes}), f"known-{name}")

urlpatterns = [path("known/", include(router.urls)), *example.urlpatterns]
