import time

import pytest
from django.apps import apps
from django.contrib.auth.models import Permission, User
from django.contrib.contenttypes.models import ContentType
from django.test import Client
from rest_framework.authtoken.models import Token

from django_fieldspace.contrib.gpodder.models import Device, Event
from tests.support.callers import refusal
from tests.support.gpodder import FEED, App, basic, event

EPISODES = "/api/2/episodes/ann.json"
REQUESTS = [
    ("GET", "/user/ann/events?since=0"),
    ("POST", "/user/ann/events"),
    ("GET", "/user/ann/device/phone/events"),
    ("GET", "/user/ann/events/device/phone"),
    ("GET", "/user/ann/events/response/1"),
    ("GET", "/user/ann/events/1"),
    ("GET", EPISODES),
    ("POST", EPISODES),
    ("POST", "/api/2/auth/ann/login.json"),
    ("POST", "/api/2/auth/ann/logout.json"),
    ("GET", "/api/2/devices/ann.json"),
    ("GET", "/api/2/sync-devices/ann.json"),
    ("GET", "/api/2/subscriptions/ann/phone.json"),
    ("GET", "/subscriptions/ann.json"),
    ("GET", "/subscriptions/ann/phone.opml"),
]
#: Each with a body that it accepts, and the permission that ``DjangoModelPermissions`` asks for.
APP_WRITES = [
    ("POST", EPISODES, "[]", "add_event"),
    ("POST", "/api/2/devices/ann/phone.json", "{}", "add_device"),
    ("POST", "/api/2/sync-devices/ann.json", "{}", "add_device"),
    ("POST", "/api/2/subscriptions/ann/phone.json", '{"add": []}', "add_subscription"),
    ("PUT", "/subscriptions/ann/phone.json", "[]", "change_subscription"),
    ("PUT", "/subscriptions/ann/phone.opml", "<opml/>", "change_subscription"),
]
REQUESTS += [(method, url) for method, url, _, _ in APP_WRITES[1:]]
SESSION = "rest_framework.authentication.SessionAuthentication"
TOKEN = "django_fieldspace.authentication.BearerTokenAuthentication"
BASIC = "rest_framework.authentication.BasicAuthentication"


@pytest.fixture
def remembered(app):
    """Has logged in once, and now sends only its cookies."""
    client = Client()
    client.get(EPISODES, headers={"Authorization": basic("ann")})
    assert client.get(EPISODES).status_code == 200
    return client


@pytest.mark.parametrize(("method", "url"), REQUESTS)
def test_only_the_user_gets_in(app, other, client, method, url):
    anonymous = client.generic(method, url)
    assert anonymous["WWW-Authenticate"].startswith('Basic realm="')
    refusal(anonymous, 401)
    stranger = refusal(other.generic(method, url), 403)
    for name in ("nobody", "BOB", "b%00b"):
        assert refusal(other.generic(method, url.replace("ann", name)), 403) == stranger


def test_users_share_neither_events_nor_cursors(app, other):
    quiet = other.device("phone")["timestamp"]
    app.upload(event())
    assert other.since() == {"since": 0, "timestamp": quiet, "events": []}
    assert other.actions()["actions"] == []
    other.upload(event())
    assert other.device("phone")["events"] == app.device("phone")["events"] == [event()]


def test_name_may_have_dots_and_accents(db, configure):
    configure(MAX_INLINE_EVENTS=1)
    User.objects.create_user(name := "zoë.b+1@example.org", password="secret")
    (app := App(name)).upload(event(0), event(1))
    assert len(app.since()["events"]) == len(app.actions()["actions"]) == 2


def test_deleting_a_user_takes_their_data(app):
    app.upload(event(device="phone"))
    app.send([])
    app.changes()
    app.subscribe(FEED)
    app.post("/api/2/auth/ann/logout.json")
    User.objects.get().delete()
    assert [model for model in apps.get_app_config("fieldspace_gpodder").get_models() if model.objects.exists()] == []


def test_cookie_opens_nothing_else(remembered, other):
    for url in ("/user/ann/events?since=0", "/api/notes", "/api/2/episodes/bob.json"):
        refusal(remembered.get(url), 401)


def test_cookie_is_guarded_and_also_comes_with_a_refusal(app):
    response = app.get(f"{EPISODES}?since=x", secure=True)
    cookie = response.cookies["gpodder_login"]
    assert (response.status_code, cookie["httponly"], cookie["secure"], cookie["samesite"]) == (
        400,
        True,
        True,
        "Strict",
    )


@pytest.mark.parametrize("change", ["password", "deactivation", "deletion", "age", "tampering", "settings"])
def test_cookie_stops_working(remembered, change, monkeypatch, configure):
    later = time.time() + 31 * 24 * 3600
    {
        "password": lambda: User.objects.update(password="new"),
        "deactivation": lambda: User.objects.update(is_active=False),
        "deletion": User.objects.all().delete,
        "age": lambda: monkeypatch.setattr(time, "time", lambda: later),
        "tampering": lambda: remembered.cookies.load(
            {"gpodder_login": "A" + remembered.cookies["gpodder_login"].value}
        ),
        "settings": lambda: configure(AUTHENTICATION_CLASSES=[TOKEN]),
    }[change]()
    refusal(remembered.get(EPISODES), 401)


@pytest.mark.parametrize("headers", [{"Origin": "https://evil.example"}, {"Sec-Fetch-Site": "cross-site"}])
def test_cookie_is_ignored_in_a_browser(remembered, headers):
    refusal(remembered.post(EPISODES, [event()], "application/json", headers=headers), 401)
    assert remembered.post(EPISODES, [event()], "application/json").status_code == 200


def test_token_earns_no_cookie(app, client):
    token = Token.objects.create(user=User.objects.get())
    assert client.get(EPISODES, headers={"Authorization": f"Bearer {token.key}"}).status_code == 200
    refusal(client.get(EPISODES), 401)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://evil.example"},
        {"Origin": "null"},
        {"Referer": "http://testserver.evil.example/"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_another_site_cannot_use_a_password_that_the_browser_remembers(app, headers):
    assert refusal(app.send_actions(event(), headers=headers), 403)["details"] == {"reason": "cross_site"}
    refusal(app.get("/user/ann/device/phone/events", headers=headers), 403)
    assert (Event.objects.count(), Device.objects.count()) == (0, 0)
    assert app.send([event()], headers=headers).status_code == 204


def test_own_and_trusted_pages_may_call(app, settings):
    settings.CSRF_TRUSTED_ORIGINS = ["https://player.example"]
    for headers in ({"Origin": "http://testserver"}, {"Origin": "https://player.example"}, {"Sec-Fetch-Site": "none"}):
        assert app.send_actions(event(), headers=headers).status_code == 200


def test_session_needs_its_csrf_token(app):
    (browser := Client(enforce_csrf_checks=True)).force_login(User.objects.get())
    browser.cookies["csrftoken"] = token = "a" * 32
    form = {"data": "[]", "content_type": "application/x-www-form-urlencoded"}
    assert "CSRF" in refusal(browser.post(EPISODES, **form), 403)["message"]
    assert browser.post(EPISODES, **form, headers={"X-CSRFToken": token}).status_code == 200


def test_projects_authentication_applies_unless_the_app_has_its_own(app, client, settings, configure):
    settings.REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": [TOKEN, SESSION]}
    refusal(app.get(EPISODES), 401)
    configure(AUTHENTICATION_CLASSES=[TOKEN, BASIC])
    assert app.get(EPISODES).status_code == 200
    assert client.get(EPISODES)["WWW-Authenticate"].startswith("Basic")


def test_projects_permissions_apply(app, settings):
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.DjangoModelPermissions"]}
    refusal(app.send([event()]), 403)
    assert app.since()["events"] == []
    for name in ("login", "logout"):
        assert app.post(f"/api/2/auth/ann/{name}.json").status_code == 200


@pytest.mark.parametrize(("method", "url", "sent", "codename"), APP_WRITES)
def test_each_write_needs_its_models_permission(app, settings, method, url, sent, codename):
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.DjangoModelPermissions"]}
    refusal(app.generic(method, url, sent), 403)
    kind = ContentType.objects.get_for_model(apps.get_model("fieldspace_gpodder", codename.partition("_")[2]))
    permission, _ = Permission.objects.get_or_create(content_type=kind, codename=codename)
    User.objects.get().user_permissions.add(permission)
    assert app.generic(method, url, sent).status_code == 200


@pytest.mark.parametrize(("method", "url", "sent", "codename"), APP_WRITES)
def test_another_site_cannot_make_an_apps_write(app, method, url, sent, codename):
    response = app.generic(method, url, sent, "text/plain", headers={"Origin": "https://other.example"})
    assert refusal(response, 403)["details"] == {"reason": "cross_site"}
