"""Ordinary ways to guard a DRF viewset. Each is a class body that goes on ModelViewSet and on ResourceViewSet.

The caller is Bob, who is not staff. Ann's record "hers" has the title SECRET. Bob's is "his".
"""

import django_filters
from django.contrib.auth.decorators import user_passes_test
from django.http import HttpResponseForbidden
from django.utils.decorators import method_decorator
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework import exceptions, filters, permissions, serializers, throttling
from rest_framework.response import Response

from tests.testapp.models import Doc

SECRET = "SECRET"
STYLES = {}


def style(body):
    STYLES[body.__name__] = body
    return body


class DocSerializer(serializers.ModelSerializer):
    class Meta:
        model = Doc
        fields = ["id", "title", "slug", "owner"]
        extra_kwargs = {"id": {"validators": []}}


class Untitled(DocSerializer):
    class Meta(DocSerializer.Meta):
        fields = ["id", "slug", "owner"]


def require_author(view, row):
    if row.owner != view.request.user:
        raise exceptions.PermissionDenied


def records_in(response):
    """DRF's bare, ours in the envelope."""
    data = response.data
    return data["data"] if isinstance(data, dict) and "data" in data else data


class Unguarded:
    pass


# Querysets and filters


@style
class QuerysetByUser:
    def get_queryset(self):
        return super().get_queryset().filter(owner=self.request.user)


@style
class QuerysetForReadingActions:
    def get_queryset(self):
        rows = super().get_queryset()
        return rows.filter(owner=self.request.user) if self.action in ("list", "retrieve") else rows


@style
class QuerysetForWritingActions:
    def get_queryset(self):
        rows = super().get_queryset()
        return rows.filter(owner=self.request.user) if self.action in ("update", "partial_update", "destroy") else rows


@style
class QuerysetForGet:
    def get_queryset(self):
        rows = super().get_queryset()
        return rows.filter(owner=self.request.user) if self.request.method == "GET" else rows


@style
class FilterQueryset:
    def filter_queryset(self, queryset):
        return super().filter_queryset(queryset).filter(owner=self.request.user)


class OwnRows(filters.BaseFilterBackend):
    def filter_queryset(self, request, queryset, view):
        return queryset.filter(owner=request.user)


@style
class FilterBackend:
    filter_backends = [OwnRows]


@style
class SearchBackendThatAlsoHides:
    class Backend(filters.SearchFilter):
        def filter_queryset(self, request, queryset, view):
            return super().filter_queryset(request, queryset, view).filter(owner=request.user)

    filter_backends = [Backend]


@style
class FilterSetQs:
    class Own(django_filters.FilterSet):
        @property
        def qs(self):
            return super().qs.filter(owner=self.request.user)

    filter_backends = [DjangoFilterBackend]
    filterset_class = Own


@style
class GetObject:
    def get_object(self):
        row = super().get_object()
        require_author(self, row)
        return row


@style
class PaginateNarrowedQueryset:
    def paginate_queryset(self, queryset):
        return super().paginate_queryset(queryset.filter(owner=self.request.user))


@style
class PaginateThenSift:
    def paginate_queryset(self, queryset):
        return [row for row in super().paginate_queryset(queryset) if row.owner == self.request.user]


# Permissions and throttles


@style
class ObjectPermission:
    class IsAuthor(permissions.BasePermission):
        def has_object_permission(self, request, view, obj):
            return obj.owner == request.user

    permission_classes = [IsAuthor]


@style
class AuthorOrReadOnly:
    class Permission(permissions.BasePermission):
        def has_object_permission(self, request, view, obj):
            return request.method in permissions.SAFE_METHODS or obj.owner == request.user

    permission_classes = [Permission]


def for_staff(*actions):
    def get_permissions(self):
        return [permissions.IsAdminUser() if self.action in actions else permissions.IsAuthenticated()]

    return get_permissions


@style
class StaffCreateAndDestroy:
    get_permissions = for_staff("create", "destroy")


@style
class StaffRead:
    get_permissions = for_staff("list", "retrieve")


@style
class ModelPermissions:
    permission_classes = [permissions.DjangoModelPermissions]


@style
class ThrottleByAction:
    class Never(throttling.BaseThrottle):
        def allow_request(self, request, view):
            return False

    def get_throttles(self):
        return [self.Never()] if self.action in ("create", "retrieve", "destroy") else []


@style
class PermissionThatReadsTheBody:
    class NoRetitling(permissions.BasePermission):
        def has_permission(self, request, view):
            return "title" not in request.data

    permission_classes = [NoRetitling]


@style
class MethodsLeftOut:
    http_method_names = ["put", "patch", "head", "options"]


@style
class Initial:
    def initial(self, request, *args, **kwargs):
        super().initial(request, *args, **kwargs)
        if self.action in ("create", "retrieve", "destroy"):
            raise exceptions.PermissionDenied


@style
class Dispatch:
    def dispatch(self, request, *args, **kwargs):
        if request.method == "POST":
            return HttpResponseForbidden()
        return super().dispatch(request, *args, **kwargs)


# Handlers and their hooks


@style
class UpdateHandler:
    def update(self, request, *args, **kwargs):
        require_author(self, self.get_object())
        return super().update(request, *args, **kwargs)


@style
class DestroyHandler:
    def destroy(self, request, *args, **kwargs):
        if self.get_object().owner != request.user:
            return Response(status=403)
        return super().destroy(request, *args, **kwargs)


@style
class CreateHandler:
    def create(self, request, *args, **kwargs):
        if not request.user.is_staff:
            return Response({"detail": "Staff only."}, status=403)
        return super().create(request, *args, **kwargs)


@style
class RetrieveHandler:
    def retrieve(self, request, *args, **kwargs):
        require_author(self, self.get_object())
        return super().retrieve(request, *args, **kwargs)


@style
class DecoratedList:
    @method_decorator(user_passes_test(lambda user: user.is_staff))
    def list(self, request, *args, **kwargs):
        return super().list(request, *args, **kwargs)


@style
class RetrieveThatRedacts:
    def retrieve(self, request, *args, **kwargs):
        response = super().retrieve(request, *args, **kwargs)
        records_in(response).pop("title")
        return response


@style
class ListThatRedacts:
    def list(self, request, *args, **kwargs):
        response = super().list(request, *args, **kwargs)
        if getattr(response, "data", None):
            for record in records_in(response):
                record.pop("title", None)
        return response


def without_strangers(records, request):
    """It lets through a record that does not say whose it is."""
    return [record for record in records if record.get("owner", request.user.pk) == request.user.pk]


@style
class ListThatSifts:
    def list(self, request, *args, **kwargs):
        response = super().list(request, *args, **kwargs)
        if getattr(response, "data", None):
            records_in(response)[:] = without_strangers(records_in(response), request)
        return response


@style
class RetrieveThatLooksAtTheRecord:
    def retrieve(self, request, *args, **kwargs):
        response = super().retrieve(request, *args, **kwargs)
        if not without_strangers([records_in(response)], request):
            raise exceptions.PermissionDenied
        return response


@style
class PaginatedResponseThatSifts:
    def get_paginated_response(self, data):
        return super().get_paginated_response(without_strangers(data, self.request))


@style
class PaginatedResponseThatRedacts:
    def get_paginated_response(self, data):
        results = [{"slug": record["slug"]} for record in data]
        return Response({"count": len(data), "errors": [], "results": results})


@style
class PerformHooks:
    def perform_create(self, serializer):
        raise exceptions.PermissionDenied

    def perform_update(self, serializer):
        require_author(self, serializer.instance)
        serializer.save()

    def perform_destroy(self, instance):
        require_author(self, instance)
        instance.delete()


@style
class HandlerThatEditsTheBody:
    def update(self, request, *args, **kwargs):
        request.data.pop("title", None)
        return super().update(request, *args, **kwargs)


# Serializers


@style
class SerializerForReadingActions:
    def get_serializer_class(self):
        return Untitled if self.action in ("list", "retrieve") else DocSerializer


@style
class SerializerForMany:
    def get_serializer(self, *args, **kwargs):
        kind = Untitled if kwargs.get("many") else DocSerializer
        return kind(*args, **kwargs, context=self.get_serializer_context())


@style
class ListSerializerThatSifts:
    class Own(serializers.ListSerializer):
        def to_representation(self, data):
            return super().to_representation([row for row in data if row.owner == self.context["request"].user])

    serializer_class = type(
        "Sifted", (DocSerializer,), {"Meta": type("Meta", (DocSerializer.Meta,), {"list_serializer_class": Own})}
    )


@style
class SerializerContextThatRefuses:
    def get_serializer_context(self):
        if self.request.method == "GET":
            raise exceptions.PermissionDenied
        return super().get_serializer_context()
