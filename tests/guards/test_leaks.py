"""Nothing of one request reaches another, what is not shown cannot be probed, and credentials do not widen."""

import base64
import zlib
from contextlib import suppress
from pathlib import Path

import pytest
from django.core.cache import cache
from django.db.models import Prefetch
from django.utils import translation
from rest_framework import authentication, exceptions, permissions, serializers, throttling
from rest_framework.authtoken.models import Token

from django_fieldspace.authentication import BearerTokenAuthentication
from django_fieldspace.checks.viewsets import check_viewset
from django_fieldspace.feed import ALL_SCOPES
from tests.guards.models import Project, Sticker, current_user
from tests.guards.styles import STYLES, DocSerializer
from tests.support.callers import Caller, ids, refusal
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Doc, Folder, Item, Note, Tag, Task


def numbers(viewset):
    return [message.id.removeprefix("fieldspace.") for message in check_viewset(viewset)]


def test_callable_limit_on_choices_is_each_requests_own(ann, bob, mount):
    url = mount(viewset_for(Sticker, ["project"], unscoped_relations=["project"]))
    projects = {caller: Project.objects.create(owner=caller.user) for caller in (ann, bob)}
    for caller, other in ((ann, bob), (bob, ann)):
        token = current_user.set(caller.user)
        statuses = [caller.send("POST", url, {"project": projects[who].pk}).status_code for who in (caller, other)]
        current_user.reset(token)
        assert statuses == [201, 400]


def test_what_a_hook_does_to_a_field_stays_in_its_request(ann, bob, mount):
    class Personal(viewset_for(Item, ["year", "nick"])):
        def get_serializer(self, *args, **kwargs):
            serializer = super().get_serializer(*args, **kwargs)
            if self.request.user == ann.user:
                serializer.fields["year"].error_messages["invalid"] = "For Ann."
                serializer.fields["nick"].validators[0].limit_value = 1
            return serializer

    url = mount(Personal)
    assert "For Ann" in refusal(ann.send("POST", url, {"year": "x"}), 400)["message"]
    assert "For Ann" not in refusal(bob.send("POST", url, {"year": "x"}), 400)["message"]
    assert bob.create(url, nick="long")


def test_messages_are_in_each_requests_language(ann, settings):
    settings.LOCALE_PATHS = [Path(serializers.__file__).with_name("locale")]
    messages = set()
    for language in ("de", "fr"):
        with translation.override(language):
            messages.add(refusal(ann.send("POST", "/api/folders", {"name": "x" * 99}), 400)["message"])
    assert len(messages) == 2


class Redacting(serializer_for(Item, ["name", "secret"])):
    def to_representation(self, instance):
        return {"name": instance.name}


def test_page_token_shows_nothing_of_the_value_that_it_ends_on(ann, mount):
    url = mount(viewset_for(Item, serializer_class=Redacting))
    Item.objects.bulk_create([Item(secret="hidden value"), Item(secret="z")])
    pages = ann.walk(f"{url}?_sort=secret&_limit=1")
    token = pages[0].json()["meta"]["next_cursor"]
    assert len(pages) == 2
    for part in token.split("."):
        raw = base64.urlsafe_b64decode(part + "==")
        with suppress(zlib.error):
            raw = zlib.decompress(raw)
        assert b"hidden" not in raw


def test_check_warns_until_filters_and_sorts_are_narrowed(ann, mount):
    assert numbers(viewset_for(Item, serializer_class=Redacting)) == ["W314"]
    assert numbers(viewset_for(Item, serializer_class=Redacting, filter_fields=["name"])) == ["W314"]
    narrowed = viewset_for(Item, serializer_class=Redacting, filter_fields=["name"], ordering_fields=["name"])
    assert numbers(narrowed) == []
    url = mount(narrowed)
    for query in ("secret=x", "_sort=secret"):
        refusal(ann.get(f"{url}?{query}"), 400)


def test_related_row_that_a_prefetch_hides_cannot_be_filtered_by(ann, mount):
    public = Prefetch("tags", Tag.objects.exclude(label="private"))
    url = mount(viewset_for(Note, ["text", "tags"], queryset=Note.objects.prefetch_related(public)))
    note = Note.objects.create(owner=ann.user)
    note.tags.add(Tag.objects.create(code="open"), Tag.objects.create(code="hidden", label="private"))
    assert ids(ann.data(f"{url}?tags=open")) == ids(ann.data(f"{url}?not_tags=hidden")) == [str(note.pk)]
    assert ann.data(f"{url}?tags=hidden") == ann.data(f"{url}?like_tags=hid") == []
    assert ann.send("PATCH", f"{url}/{note.pk}", {"text": "x"}).json()["data"]["tags"] == ["open"]


def test_parent_that_a_prefetch_hides_cannot_be_filtered_by(ann, mount):
    name = serializers.CharField(source="folder.name", read_only=True, allow_null=True)
    serializer = type("Named", (serializer_for(Note, ["name"]),), {"name": name})
    rows = Note.objects.prefetch_related(Prefetch("folder", Folder.objects.exclude(name="private")))
    refusal(ann.get(f"{mount(viewset_for(Note, serializer_class=serializer, queryset=rows))}?name=private"), 400)


def test_collection_delete_filters_only_by_what_the_list_shows(ann, mount):
    body = STYLES["SerializerForReadingActions"]
    url = mount(type("Docs", (body, viewset_for(Doc, allow_collection_delete=True)), {}))
    refusal(ann.send("DELETE", f"{url}?title=x"), 400)


class Everything(viewset_for(Task, ["title"])):
    def get_scopes(self):
        return ALL_SCOPES

    def get_queryset(self):
        return super().get_queryset().exclude(title="private")


def test_all_scopes_with_a_narrowed_queryset_is_warned_of(ann, mount, caplog):
    [warning] = check_viewset(Everything)
    assert (warning.id, "sync_readers" in warning.hint) == ("fieldspace.W311", True)
    assert numbers(type("Accepted", (Everything,), {"reveal_excluded_ids": True})) == []
    url = mount(Everything)
    ann.data(url)
    ann.data(url)
    assert caplog.text.count("reveal_excluded_ids") == 1


@pytest.mark.parametrize(
    ("style", "model", "expected"),
    [("FilterQueryset", Folder, ["W323", "W311"]), ("FilterQueryset", Doc, []), ("ListThatRedacts", Doc, ["W313"])],
)
def test_checks_on_guards(style, model, expected):
    assert numbers(type("Checked", (STYLES[style], viewset_for(model)), {})) == expected


def test_hook_whose_envelope_is_not_used_is_warned_of():
    assert numbers(viewset_for(Doc, get_paginated_response=lambda self, data: data)) == ["W312"]


def in_batch(caller, *calls, **headers):
    response = caller.send("POST", "/api/batch", body={"requests": calls}, **headers)
    return [answer["status"] for answer in response.json()["responses"]]


READ, WRITE = {"path": "/things"}, {"method": "POST", "path": "/things", "body": {"data": {}}}


@pytest.fixture
def bearer(ann):
    return {"Authorization": f"Bearer {Token.objects.create(user=ann.user).key}"}


def test_token_does_not_enter_a_session_only_viewset_through_a_batch(ann, mount, bearer):
    mount(viewset_for(Folder, authentication_classes=[authentication.SessionAuthentication]))
    assert in_batch(Caller(), READ, WRITE, **bearer) == [403, 403]
    assert in_batch(ann, READ, WRITE) == [200, 201]


def test_permission_sees_which_authenticator_succeeded(ann, mount, bearer):
    class NoTokens(permissions.BasePermission):
        def has_permission(self, request, view):
            return type(request.successful_authenticator) is not BearerTokenAuthentication

    mount(viewset_for(Folder, permission_classes=[NoTokens]))
    assert (in_batch(Caller(), READ, **bearer), in_batch(ann, READ)) == ([403], [200])


def test_authenticator_of_the_projects_own_is_asked_about_each_request(ann, mount, bearer):
    class WriteOnly(BearerTokenAuthentication):
        def authenticate(self, request):
            if request.method == "GET":
                raise exceptions.AuthenticationFailed
            return super().authenticate(request)

    mount(viewset_for(Folder, authentication_classes=[WriteOnly]))
    assert in_batch(Caller(), READ, WRITE, **bearer) == [401, 201]


def test_throttle_counts_a_request_once_and_each_action_that_it_amounts_to(ann, mount):
    class Any(throttling.UserRateThrottle):
        rate, scope = "4/hour", "any"

    class Creating(throttling.UserRateThrottle):
        rate, scope = "2/hour", "creating"

    cache.clear()
    by_action = {"create": [Any, Creating], "update": [Any]}
    url = mount(viewset_for(Tag, get_throttles=lambda self: [kind() for kind in by_action[self.action]]))
    assert [ann.send("PUT", f"{url}/{key}", {}).status_code for key in "abcaa"] == [201, 201, 429, 200, 429]


def test_patch_that_changes_nothing_is_no_way_to_read(ann, bob, mount):
    bodies = (STYLES["RetrieveHandler"], STYLES["PerformHooks"], viewset_for(Doc, serializer_class=DocSerializer))
    url = mount(type("Docs", bodies, {"get_scopes": lambda self: [ann.user, bob.user]}))
    Doc.objects.create(pk="d", owner=ann.user)
    refusal(bob.send("PATCH", f"{url}/d", {}), 403)
    assert ann.send("PATCH", f"{url}/d", {}).status_code == 200


def test_override_of_update_with_a_fixed_signature_serves_patch(ann, mount):
    class Fixed(viewset_for(Note, ["text", "stars"])):
        def update(self, request, pk):
            return super().update(request, pk)

    url = mount(Fixed)
    record = ann.create(url, stars=5)
    assert ann.send("PATCH", f"{url}/{record['id']}", {"text": "x"}).json()["data"]["stars"] == 5


def test_put_that_creates_is_one_request_to_the_viewsets_own_code(ann, mount):
    class Wrapping(viewset_for(Tag)):
        def perform_create(self, serializer):
            self.made = serializer.save().pk

        def finalize_response(self, request, response, *args, **kwargs):
            response.data = {"result": response.data, "made": self.made, "action": self.action}
            return super().finalize_response(request, response, *args, **kwargs)

    body = ann.send("PUT", f"{mount(Wrapping)}/t", {}).json()
    assert (body["result"]["data"]["id"], body["made"], body["action"]) == ("t", "t", "update")
