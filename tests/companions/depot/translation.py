from modeltranslation.translator import TranslationOptions, register

from tests.companions.depot.models import Fruit


@register(Fruit)
class FruitOptions(TranslationOptions):
    fields = ["name"]
