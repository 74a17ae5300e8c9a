"""Tickets stand for their credentials and no more, and a WebSocket's cookie counts only from our own pages."""

import base64
import json

import pytest
from asgiref.sync import sync_to_async
from django.contrib.auth.models import User
from rest_framework import authentication, exceptions, permissions
from rest_framework.authtoken.models import Token

from django_fieldspace.authentication import BearerTokenAuthentication
from django_fieldspace.feed import ALL_SCOPES
from django_fieldspace.live import tickets
from tests.support.callers import Caller, refusal
from tests.support.consumers import event_source, on_event_loop, websocket
from tests.testapp.api import viewset_for
from tests.testapp.models import Task

pytestmark = pytest.mark.django_db(transaction=True)


def holder_of(key):
    """A key is the name of the one team that it is for."""
    token = Token.objects.select_related("user").filter(key=key).first()
    if token is None:
        raise exceptions.AuthenticationFailed("No such key.")
    return token.user, token


class HeaderKey(authentication.BaseAuthentication):
    def authenticate(self, request):
        key = request.headers.get("X-Api-Key")
        return holder_of(key) if key else None


class SessionOrKey(HeaderKey, authentication.SessionAuthentication):
    pass


class BasicKey(authentication.BasicAuthentication):
    def authenticate_credentials(self, userid, password, request=None):
        return holder_of(password)


class MarkingKey(BearerTokenAuthentication):
    """Leaves the key's limit on the request."""

    def authenticate(self, request):
        found = super().authenticate(request)
        if found:
            request.team = found[1].key
        return found and (found[0], None)


class OwnBasic(authentication.BasicAuthentication):
    def authenticate_credentials(self, userid, password, request=None):
        return super().authenticate_credentials(userid.lower(), password, request)


def teams(view):
    request = view.request
    team = getattr(request.auth, "key", None) or getattr(request, "team", None)
    return [team] if team else ALL_SCOPES


def team_from_session(get_response):
    def middleware(request):
        request.team = request.session.get("team")
        return get_response(request)

    return middleware


def basic(password):
    return "Basic " + base64.b64encode(f"ann:{password}".encode()).decode()


@pytest.fixture
def serve(ann, mount, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}
    Token.objects.create(key="a", user=ann.user)
    Task.objects.bulk_create([Task(team="a"), Task(team="b")])

    def serve(*classes, **attributes):
        viewset = viewset_for(Task, ["team"], authentication_classes=classes, get_scopes=teams, **attributes)
        return mount(viewset) + "/stream"

    return serve


@sync_to_async
def ticket_for(caller=None, **headers):
    response = (caller or Caller()).send("POST", "/api/ticket", **headers)
    assert response.status_code == 201, response.content
    return response.json()["data"]["ticket"]


@pytest.mark.parametrize("kind", [HeaderKey, SessionOrKey])
@pytest.mark.parametrize("more", [{}, {"Authorization": "Other x"}])
def test_key_in_another_header_gets_no_ticket(serve, kind, more):
    serve(kind)
    error = refusal(Caller().send("POST", "/api/ticket", X_Api_Key="a", **more), 403)
    assert "Send these credentials with the stream's own request" in error["message"]


@pytest.mark.parametrize(
    ("kind", "carried"), [(HeaderKey, {"authorization": None}), (SessionOrKey, {"session": None}), (BasicKey, {})]
)
@on_event_loop
async def test_released_ticket_that_does_not_carry_its_key_is_refused(ann, serve, kind, carried):
    claims = {"version": 1, "user": str(ann.user.pk), "by": tickets._name(kind()), "secret": tickets._secret(ann.user)}
    ticket = tickets._cipher().encrypt(json.dumps(claims | carried).encode()).decode()
    async with event_source(f"{serve(kind, BearerTokenAuthentication)}?ticket={ticket}") as stream:
        assert stream.status == 401


@pytest.mark.parametrize(
    ("kind", "header"), [(BearerTokenAuthentication, "Bearer a"), (MarkingKey, "Bearer a"), (BasicKey, basic("a"))]
)
@on_event_loop
async def test_ticket_has_its_keys_rights_and_dies_with_it(serve, kind, header):
    url = serve(kind)
    async with event_source(f"{url}?ticket={await ticket_for(Authorization=header)}") as stream:
        assert [record["team"] for record in await stream.records()] == ["a"]
        await Token.objects.all().adelete()
        assert (await stream.next()).data["error"]["code"] == "unauthorized"


@pytest.mark.parametrize("kind", [authentication.BasicAuthentication, OwnBasic])
@on_event_loop
async def test_ticket_never_holds_the_password_and_dies_with_it(serve, kind):
    url = serve(kind)
    ticket = await ticket_for(Authorization=basic("secret"))
    assert "authorization" not in tickets._open(ticket, opening=True)
    async with event_source(f"{url}?ticket={ticket}") as stream:
        assert len(await stream.records()) == 2
        await User.objects.aupdate(password="another")
        assert (await stream.next()).data["error"]["code"] == "unauthorized"


@on_event_loop
async def test_middleware_sees_a_tickets_session_and_its_holder_does_not(ann, serve, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.team_from_session"]
    settings.SESSION_SAVE_EVERY_REQUEST = True
    url = serve(authentication.SessionAuthentication)
    session = await sync_to_async(lambda: ann.session)()
    await session.aset("team", "b")
    await session.asave()
    ticket = await ticket_for(ann)
    async with event_source(f"{url}?ticket={ticket}", Cookie="sessionid=stale") as stream:
        assert [record["team"] for record in await stream.records()] == ["b"]
        assert "set-cookie" not in stream.headers


@on_event_loop
async def test_permissions_see_the_authenticator_that_earned_the_ticket(ann, serve):
    """compat.set_successful_authenticator() tells them."""

    class NoTokens(permissions.BasePermission):
        def has_permission(self, request, view):
            return not isinstance(request.successful_authenticator, BearerTokenAuthentication)

    class OnlySessions(permissions.BasePermission):
        def has_permission(self, request, view):
            return isinstance(request.successful_authenticator, authentication.SessionAuthentication)

    both = (BearerTokenAuthentication, authentication.SessionAuthentication)
    by_token = await ticket_for(Authorization="Bearer a")
    by_session = await ticket_for(ann)
    for classes, guards in [(both, [NoTokens]), (both, [OnlySessions]), (both[1:], [])]:
        url = serve(*classes, permission_classes=guards)
        async with event_source(f"{url}?ticket={by_token}") as one, event_source(f"{url}?ticket={by_session}") as other:
            assert (one.status, other.status) == (403, 200)


@pytest.mark.parametrize(
    ("origin", "scheme", "headers", "options", "accepted"),
    [
        ("http://testserver", "ws", {}, {}, True),
        ("http://testserver:80", "ws", {}, {}, True),
        ("http://testserver:8080", "ws", {}, {}, False),
        ("http://testserver", "ws", {"host": "testserver:8000"}, {}, False),
        ("https://testserver", "ws", {}, {}, False),
        ("http://testserver", "wss", {}, {}, False),
        ("https://testserver", "wss", {}, {}, True),
        ("https://testserver", "ws", {"X_Forwarded_Proto": "https"}, {}, True),
        ("http://testserver", "ws", {"X_Forwarded_Proto": "https"}, {}, False),
        ("https://testserver", "ws", {}, {"PUBLIC_URL": "https://testserver/v1"}, True),
        ("http://testserver", "ws", {}, {"PUBLIC_URL": "https://testserver/v1"}, False),
        ("https://public.example", "ws", {}, {"PUBLIC_URL": "https://public.example"}, True),
        ("http://testserver:8080", "ws", {}, {"STREAM_ORIGINS": ["http://testserver:8080"]}, True),
        ("null", "ws", {}, {}, False),
        ("http://testserver:port", "ws", {}, {}, False),
    ],
)
@on_event_loop
async def test_cookie_counts_only_from_the_servers_own_origin(
    ann, settings, origin, scheme, headers, options, accepted
):
    settings.FIELDSPACE = options
    async with websocket("/api/notes/ws", ann, scope={"scheme": scheme}, Origin=origin, **headers) as socket:
        assert socket.accepted == accepted


@on_event_loop
async def test_page_on_another_port_can_use_a_ticket_but_not_the_browsers_password(ann):
    origin = "http://testserver:3000"
    async with websocket(f"/api/notes/ws?ticket={await ticket_for(ann)}", ann, Origin=origin) as socket:
        assert socket.accepted
    async with websocket("/api/notes/ws", Origin=origin, Authorization=basic("secret")) as socket:
        assert not socket.accepted
