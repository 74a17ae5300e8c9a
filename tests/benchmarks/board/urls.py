import uuid

from django.urls import include, path
from rest_framework.response import Response

from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.routers import FieldSpaceRouter
from example_project import urls as example
from example_project.board.models import Comment, Label, Membership, Project, Task


def known(view):
    """The teams that the benchmark gives each user: the first, and the one with the user's own number."""
    return [uuid.UUID(int=0), uuid.UUID(int=view.request.user.pk)]


def asked(view):
    return Membership.objects.filter(user=view.request.user.pk, team__deleted=False).values_list("team", flat=True)


def with_scopes(get_scopes):
    """The example's collections, with a `get_scopes()` in place of the declared scopes."""
    router = FieldSpaceRouter()
    prefix = get_scopes.__name__
    for name, viewset, _ in example.router.registry:
        own = {"get_scopes": get_scopes} if viewset.queryset.model in (Label, Project, Task, Comment) else {}
        router.register(name, type(f"{prefix}{viewset.__name__}", (viewset,), own), f"{prefix}-{name}")
    return path(f"{prefix}/", include(router.urls))


class Join(EnvelopeView):
    def put(self, request, team):
        Membership.objects.create(team_id=team, user=request.user)
        return Response({})

    def delete(self, request, team):
        Membership.objects.filter(team=team, user=request.user).delete()
        return Response({})


urlpatterns = [with_scopes(known), with_scopes(asked), path("join/<uuid:team>", Join.as_view()), *example.urlpatterns]
