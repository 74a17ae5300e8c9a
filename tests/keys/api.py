from rest_framework import serializers

from django_fieldspace.contrib.icar.backings import ModelBacking
from django_fieldspace.viewsets import ResourceViewSet
from tests.keys.models import Board, Card, Cover, Label


def serializer_for(model, fields="__all__", base=serializers.ModelSerializer, meta=None, **declared):
    options = type("Meta", (), {"model": model, "fields": fields, **(meta or {})})
    return type(f"{model.__name__}Serializer", (base,), {"Meta": options, **declared})


def viewset_for(serializer, **options):
    model = serializer.Meta.model
    body = {"queryset": model.objects.all(), "serializer_class": serializer, "allow_collection_delete": True}
    return type(f"{model.__name__}ViewSet", (ResourceViewSet,), body | options)


VIEWSETS = {
    "boards": viewset_for(serializer_for(Board, ["id", "name"])),
    "labels": viewset_for(serializer_for(Label), lookup_field="slug"),
    "cards": viewset_for(serializer_for(Card, ["board", "after", "labels", "title"])),
    "covers": viewset_for(serializer_for(Cover)),
}


class Cards(ModelBacking):
    queryset = Card.objects.all()
    serializer_class = serializer_for(Card, ["board", "title"])
    resource_type = "card"
    location_scheme = "herd"
    source_id_prefix = "card/"
