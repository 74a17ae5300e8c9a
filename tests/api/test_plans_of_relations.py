"""Records that show related rows are the same with and without the fast paths."""

import random

import pytest
from django.db import connection
from django.db.models import Prefetch
from django.db.models.signals import post_init
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from rest_framework import serializers

from django_fieldspace.api.fastpath.plans import blueprint_of, plan_for
from tests.support.signals import connected
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Folder, Item, Note, Tag

WORDS = ["", "a", 'say "b"', "é\\", "100%", "{0}", "\x01"]


def nested(model, fields, many=False, **declared):
    kind = type("Nested", (serializer_for(model, [*fields, *declared]),), declared)
    return kind(many=many, read_only=True)


def dotted(source, **options):
    return serializers.CharField(source=source, read_only=True, **options)


SHAPES = {
    "keys": (Item, lambda: {"tags": serializers.PrimaryKeyRelatedField(many=True, read_only=True)}),
    "keys, of a UUID": (Note, lambda: {"tags": serializers.PrimaryKeyRelatedField(many=True, read_only=True)}),
    "slugs": (Item, lambda: {"tags": serializers.SlugRelatedField("label", many=True, read_only=True)}),
    "slug": (Item, lambda: {"folder": serializers.SlugRelatedField("name", read_only=True)}),
    "nested many": (Item, lambda: {"tags": nested(Tag, ["code", "label"], many=True)}),
    "nested one": (Item, lambda: {"folder": nested(Folder, ["id", "name", "parent"])}),
    "dotted, null": (Item, lambda: {"place": dotted("folder.name", allow_null=True)}),
    "dotted, left out": (Item, lambda: {"place": dotted("folder.name"), "above": dotted("folder.parent.name")}),
    "reverse": (Folder, lambda: {"children": nested(Folder, ["name"], many=True, above=dotted("parent.name"))}),
    "reverse many": (Tag, lambda: {"notes": nested(Note, ["id", "created", "extra", "tags"], many=True)}),
}


def fill(seed, owner):
    chance = random.Random(seed)
    tags = [Tag.objects.create(code=f"t{number}", label=chance.choice(WORDS)) for number in range(5)]
    folders = [None]
    for _ in range(6):
        folders.append(Folder.objects.create(name=chance.choice(WORDS), parent=chance.choice(folders)))
    for number in range(8):
        item = Item.objects.create(folder=chance.choice(folders))
        note = Note.objects.create(owner=owner, slug=f"n{number}", extra={"n": chance.choice(WORDS)})
        for row in (item, note):
            row.tags.set(chance.sample(tags, chance.randrange(4)))
    # A soft-deleted row leaves the lists that it was in, and a key can still point at it.
    for model, row in ((Tag, tags[0]), (Folder, folders[-1]), (Note, note)):
        model.objects.filter(pk=row.pk).update(deleted=True)


def in_order(value):
    """These models have no ordering, so the database may give related rows in any."""
    if isinstance(value, dict):
        return [(name, in_order(item)) for name, item in value.items()]
    return sorted(map(in_order, value), key=repr) if isinstance(value, list) else value


def viewset_of(shape, **attributes):
    model, make_fields = SHAPES[shape]
    fields = make_fields()
    serializer = type("Related", (serializer_for(model, list(fields)),), fields)
    return viewset_for(model, serializer_class=serializer, **attributes)


def both_ways(settings, caller, url):
    answers = []
    for is_fast in (False, True):
        settings.FIELDSPACE = {"FAST_PATHS": is_fast}
        answers.append(in_order(caller.everything(f"{url}?_limit=5")))
    assert answers[0]
    return answers


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_related_rows_are_shown_as_drf_shows_them(ann, mount, settings, shape, seed):
    fill(seed, ann.user)
    viewset = viewset_of(shape, untracked_fields=list(SHAPES[shape][1]()))
    with timezone.override("Europe/Paris"):
        slow, fast = both_ways(settings, ann, mount(viewset))
    assert fast == slow
    assert plan_for(blueprint_of(viewset.serializer_class, viewset.queryset.model), "default")


def test_prefetch_that_hides_related_rows_is_obeyed(ann, mount, settings):
    fill(0, ann.user)
    rows = Item.objects.prefetch_related(Prefetch("tags", Tag.objects.filter(code="t1")))
    url = mount(viewset_of("keys", queryset=rows))
    slow, fast = both_ways(settings, ann, url)
    assert fast == slow
    assert {code for record in ann.data(url) for code in record["tags"]} == {"t1"}


def test_related_model_that_changes_itself_on_load_is_instantiated(ann, mount, settings):
    def mask(instance, **kwargs):
        instance.label = "masked"

    fill(0, ann.user)
    settings.FIELDSPACE = {"FAST_PATHS": True}
    url = mount(viewset_of("slugs"))
    assert "masked" not in {label for record in ann.data(url) for label in record["tags"]}
    with connected(post_init, mask, Tag):
        assert {label for record in ann.data(url) for label in record["tags"]} == {"masked"}


def test_rows_with_uuids_find_their_related_rows_with_no_instances(ann, mount, settings, monkeypatch):
    settings.FIELDSPACE = {"FAST_PATHS": True}
    fill(0, ann.user)
    expected = {str(note.pk): sorted(tag.pk for tag in note.tags.all()) for note in Note.objects.all()}
    url = mount(viewset_of("keys, of a UUID"))
    monkeypatch.setattr("django_fieldspace.api.fastpath.presenter.fetch_rows", None)
    assert {record["id"]: sorted(record["tags"]) for record in ann.data(url)} == expected
    assert any(expected.values())


def test_queries_do_not_grow_with_the_page(ann, mount):
    fill(0, ann.user)
    url = mount(viewset_of("nested many"))
    counts = []
    for limit in (2, 2, 7):
        with CaptureQueriesContext(connection) as queries:
            ann.data(f"{url}?_since=0&_limit={limit}")
        counts.append(len(queries))
    assert counts[1] == counts[2]
