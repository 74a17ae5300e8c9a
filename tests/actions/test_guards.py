"""Who may call an action, what they may point it at, and the mistakes that are found at start-up."""

import base64
import uuid

import pytest
from django.contrib.auth.models import Permission
from django.core.cache import cache
from django.core.exceptions import ImproperlyConfigured
from rest_framework import permissions, serializers, throttling

from django_fieldspace.actions import ActionFailed, ActionView
from django_fieldspace.checks.actions import check_actions
from django_fieldspace.routers import FieldSpaceRouter
from tests.actions.api import NOTHING, Jot, action, call, failure, jot, result, stored
from tests.keys import api as keyed
from tests.keys.models import Board
from tests.support.callers import Caller
from tests.testapp.api import CurrentNoteViewSet, NoteViewSet
from tests.testapp.models import Note

TEXT = {"text": "x"}


def findings():
    return [message.id.removeprefix("fieldspace.") for message in check_actions()]


def pointing(field=None, **attributes):
    field = field or serializers.PrimaryKeyRelatedField(queryset=Note.objects.all())
    return action(fields={"note": field}, **attributes)


def test_login_is_needed_unless_the_action_says_otherwise(serve, ann):
    serve(jot=Jot, ring=action(permission_classes=[permissions.AllowAny]))
    refused = call(Caller(), "jot", TEXT)
    assert (failure(refused, 401)["code"], "WWW-Authenticate" in refused, stored()) == ("unauthorized", True, NOTHING)
    result(call(Caller(), "ring"))
    result(call(Caller(), "jot", TEXT, Authorization=f"Basic {base64.b64encode(b'ann:secret').decode()}"))


def test_session_needs_its_csrf_token(serve, ann):
    serve(jot=Jot)
    browser = Caller(ann.user, enforce_csrf_checks=True)
    assert ("CSRF" in failure(call(browser, "jot", TEXT), 403)["message"], stored()) == (True, NOTHING)


def test_projects_default_permissions_apply(serve, settings, ann, root):
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAdminUser"]}
    serve(jot=Jot)
    failure(call(ann, "jot", TEXT), 403)
    result(call(root, "jot", TEXT))


def test_repeat_is_refused_once_the_permission_is_gone(serve, ann):
    serve(jot=jot(permission_classes=[permissions.DjangoModelPermissions], queryset=Note.objects.all()))
    assert findings() == []
    failure(call(ann, "jot", TEXT, Idempotency_Key="one"), 403)
    ann.user.user_permissions.add(Permission.objects.get(codename="add_note", content_type__app_label="testapp"))
    result(call(ann, "jot", TEXT, Idempotency_Key="one"))
    ann.user.user_permissions.clear()
    failure(call(ann, "jot", TEXT, Idempotency_Key="one"), 403)


def test_throttles_apply(serve, ann):
    class Twice(throttling.UserRateThrottle):
        scope = uuid.uuid4().hex
        rate = "2/hour"

    serve(jot=jot(throttle_classes=[Twice]))
    *_, third = [call(ann, "jot", TEXT) for _ in range(3)]
    cache.delete(Twice.cache_format % {"scope": Twice.scope, "ident": ann.user.pk})
    assert (failure(third, 429)["code"], "Retry-After" in third, Note.objects.count()) == ("rate_limited", True, 2)


@pytest.mark.parametrize(
    ("user", "agent", "invoked_by", "status"),
    [
        ("allowed", "forbidden", "agent", 403),
        ("allowed", "forbidden", "user", 200),
        ("allowed", "forbidden", None, 200),
        ("forbidden", "allowed", "user", 403),
        ("forbidden", "forbidden", None, 403),
        ("confirmation_required", "confirmation_required", "agent", 200),
    ],
)
def test_invoker_who_says_they_are_a_forbidden_kind_is_refused(serve, ann, user, agent, invoked_by, status):
    serve(wipe=action(user_permission=user, agent_permission=agent))
    assert call(ann, "wipe", {"_context": {"invoked_by": invoked_by}}).status_code == status


@pytest.mark.parametrize("many", [False, True])
def test_row_that_the_caller_cannot_see_looks_missing(serve, ann, bob, many):
    serve(star=pointing(serializers.PrimaryKeyRelatedField(queryset=Note.objects.all(), many=many)))
    note = Note.objects.create(owner=ann.user)
    body = {"note": [str(note.pk)] if many else str(note.pk)}
    result(call(ann, "star", body))
    hidden = failure(call(bob, "star", body), 400)
    note.delete()
    assert (failure(call(ann, "star", body), 400), findings()) == (hidden, [])


def test_viewsets_queryset_decides_what_can_be_pointed_at(serve, ann):
    serve({"notes": CurrentNoteViewSet}, star=pointing())
    failure(call(ann, "star", {"note": str(Note.objects.create(owner=ann.user, archived=True).pk)}), 400)


def test_relation_that_no_viewset_guards_is_an_error_unless_it_opts_out(serve, ann, bob):
    body = {"note": str(Note.objects.create(owner=ann.user).pk)}
    serve({}, star=pointing())
    bob.raise_request_exception = False
    assert (findings(), call(bob, "star", body).status_code) == (["E330"], 500)
    serve({}, star=pointing(unscoped_relations=["note"]))
    assert (findings(), call(bob, "star", body).status_code) == ([], 200)


def test_model_permissions_with_no_model_are_an_error(serve):
    serve(jot=jot(permission_classes=[permissions.IsAdminUser | permissions.DjangoModelPermissions]))
    assert findings() == ["E331"]


def test_field_that_takes_a_primary_key_in_place_of_the_sync_key_is_a_warning(serve):
    serve(keyed.VIEWSETS, pin=pointing(serializers.PrimaryKeyRelatedField(queryset=Board.objects.all())))
    assert findings() == ["W321"]
    serve(keyed.VIEWSETS, pin=pointing(serializers.SlugRelatedField("code", queryset=Board.objects.all())))
    assert findings() == []


async def later(self, data):
    pass


@pytest.mark.parametrize(
    ("action_id", "view", "words"),
    [
        ("Play", Jot, "lower-case"),
        ("player.play", Jot, "lower-case"),
        ("batch", Jot, "reserves"),
        ("jot", Jot, "already"),
        ("play", NoteViewSet, "not a subclass of ActionView"),
        ("play", ActionView, "perform"),
        ("play", action(later), "not async"),
        ("play", action(side_effects=None), "side_effects to one of 'none'"),
        ("play", action(agent_permission="ask"), "agent_permission"),
        ("play", action(database="elsewhere"), "not in DATABASES"),
    ],
)
def test_mistaken_registration_says_what_is_wrong(action_id, view, words):
    router = FieldSpaceRouter()
    router.register_action("jot", Jot)
    with pytest.raises(ImproperlyConfigured, match=words):
        router.register_action(action_id, view)


def test_action_that_could_not_be_reached_is_refused(serve):
    router = FieldSpaceRouter()
    assert router.urls
    with pytest.raises(ImproperlyConfigured, match=r"before using router\.urls"):
        router.register_action("jot", Jot)
    with pytest.raises(ImproperlyConfigured, match="another prefix"):
        serve({"actions": NoteViewSet}, jot=Jot)


def test_router_with_no_actions_can_have_a_collection_of_that_name(serve, ann):
    serve({"actions": NoteViewSet})
    assert ann.data("/api/actions") == []


def test_failure_cannot_have_the_status_of_a_success():
    with pytest.raises(ValueError, match="400 to 599"):
        ActionFailed("No.", code="no", status=200)
