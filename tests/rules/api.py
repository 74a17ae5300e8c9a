"""The club's viewsets, none of which says anything of access, and what the ORM's own joins give each user."""

from django.db.models import F, Q
from rest_framework import serializers

from django_fieldspace.viewsets import ResourceViewSet
from tests.rules.models import Berth, Chart, Club, Fee, Log, Member, Permit, Route

FIELDS = {
    Club: ["name", "is_open"],
    Member: ["club", "user", "role"],
    Route: ["name", "skipper", "club", "published"],
    Berth: ["club", "tenant"],
    Log: ["berth"],
    Fee: ["member"],
    Chart: ["name"],
}
MODELS = {f"{model._meta.model_name}s": model for model in FIELDS}


def viewset_for(model, **body):
    meta = type("Meta", (), {"model": model, "fields": FIELDS[model]})
    serializer = type(f"{model.__name__}Serializer", (serializers.ModelSerializer,), {"Meta": meta})
    body = {"queryset": model.objects.all(), "serializer_class": serializer, **body}
    return type(f"{model.__name__}ViewSet", (ResourceViewSet,), body)


VIEWSETS = {name: viewset_for(model) for name, model in MODELS.items()}


def keys(model, *conditions):
    """Each condition has a `filter()` of its own."""
    return {key for condition in conditions for key in model.objects.filter(condition).values_list("pk", flat=True)}


def permitted(model, user):
    named = Permit.objects.filter(user=user, content_type__model=model._meta.model_name)
    return Q(pk__in=list(named.values_list("object_pk", flat=True)))


def shared(user, *names):
    principals = {f"user:{user.pk}", *(f"group:{group.pk}" for group in user.groups.all())}
    lists = Route.objects.values_list("pk", "sync_permissions")
    return Q(pk__in=[key for key, held in lists if any(principals & set(held.get(name, ())) for name in names)])


def writable(model, user):
    """Primary keys. This reads neither the grants, nor a column that triggers keep."""
    if model is Club:
        return keys(Club, Q(members__user=user, members__role="officer", members__deleted=False))
    if model is Route:
        is_mate = Q(crewing__user=user, crewing__role="mate") & ~Q(club__is_open=True, club__deleted=False)
        return keys(Route, Q(skipper=user), is_mate, shared(user, "write"))
    if model is Berth:
        return keys(Berth, Q(club__in=writable(Club, user)), Q(tenant=user))
    return set() if model is Chart else in_scopes(model, user, writable)


def readable(model, user):
    if model is Club:
        is_member = Q(members__user=user, members__deleted=False)
        return keys(Club, is_member, Q(groups__user=user), Q(is_open=True))
    if model is Route:
        of_club = Q(club__groups__user=user, club__deleted=False)
        return keys(
            Route, Q(skipper=user), of_club, Q(crewing__user=user), Q(published=True), shared(user, "read", "write")
        )
    if model is Berth:
        is_beside = Q(inner__tenant=user, inner__club=F("club"))
        return keys(Berth, Q(club__in=readable(Club, user)), Q(tenant=user), is_beside, permitted(Berth, user))
    if model is Chart:
        is_free = Q(name__startswith="100% {free}'s") | Q(name__in=["sample", "demo"])
        return keys(Chart, Q(routes__skipper=user, routes__deleted=False), is_free, permitted(Chart, user))
    return in_scopes(model, user, readable)


def in_scopes(model, user, access):
    return keys(model, Q((f"{model.sync_scope}__in", access(Berth if model is Log else Club, user))))


def stamps(model, user):
    """The stamp of each record that the user may read, by id."""
    rows = model.objects.filter(pk__in=readable(model, user)).values_list(model.sync_key or "pk", "last_modified")
    return {str(key): stamp for key, stamp in rows}


def stamps_in(records):
    return {key: record["last_modified"] for key, record in records.items()}
