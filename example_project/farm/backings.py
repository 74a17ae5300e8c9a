"""The farm's models as ICAR resources."""

from typing import Any

from rest_framework import serializers

from django_fieldspace.contrib.icar.backings import ModelBacking
from example_project.farm.models import Animal, Weighing

HERD_SCHEME = "fi.herd-id"


class EarTagSerializer(serializers.Serializer[Any]):
    id = serializers.CharField(source="ear_tag")
    scheme = serializers.ReadOnlyField(default="fi.animal-id")


class WeightSerializer(serializers.Serializer[Any]):
    measurement = serializers.FloatField(source="kilograms")
    units = serializers.ReadOnlyField(default="KGM")


class AnimalSerializer(serializers.ModelSerializer[Animal]):
    identifier = EarTagSerializer(source="*")
    specie = serializers.ReadOnlyField(default="Cattle")
    birthDate = serializers.DateTimeField(source="born_at")

    class Meta:
        model = Animal
        fields = ["identifier", "specie", "gender", "name", "birthDate"]


class WeighingSerializer(serializers.ModelSerializer[Weighing]):
    animal = EarTagSerializer(source="*")
    eventDateTime = serializers.DateTimeField(source="weighed_at")
    weight = WeightSerializer(source="*")

    class Meta:
        model = Weighing
        fields = ["id", "animal", "eventDateTime", "weight"]


class Animals(ModelBacking):
    queryset = Animal.objects.all()
    serializer_class = AnimalSerializer
    resource_type = "icarAnimalCoreResource"
    location_scheme = HERD_SCHEME


class Weighings(ModelBacking):
    queryset = Weighing.objects.all()
    serializer_class = WeighingSerializer
    resource_type = "icarWeightEventResource"
    location_scheme = HERD_SCHEME
