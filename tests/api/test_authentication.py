import base64

import pytest
from django.contrib.auth.hashers import MD5PasswordHasher
from django.contrib.auth.models import User
from rest_framework import authentication, permissions
from rest_framework.authtoken.models import Token

from tests.support.callers import Caller, refusal
from tests.testapp.api import viewset_for
from tests.testapp.models import Note


def basic(credentials="ann:secret"):
    return Caller().send("GET", "/api/notes", Authorization=f"Basic {base64.b64encode(credentials.encode()).decode()}")


@pytest.fixture
def hashes(monkeypatch):
    calls, verify = [], MD5PasswordHasher.verify
    monkeypatch.setattr(MD5PasswordHasher, "verify", lambda *args: calls.append(1) or verify(*args))
    return calls


@pytest.mark.django_db
@pytest.mark.parametrize("header", [None, "Basic !!!", "Basic YQA6Yg==", "Bearer wrong", "Bearer a\0b", "Digest x"])
def test_missing_or_wrong_credentials_get_a_challenge(header):
    response = Caller().send("GET", "/api/notes", **({"Authorization": header} if header else {}))
    assert refusal(response, 401)["code"] == "unauthorized"
    assert response["WWW-Authenticate"] == 'Basic realm="api"'


@pytest.mark.parametrize(
    ("headers", "takes_sessions", "scheme"),
    [
        ({"Sec_Fetch_Dest": "empty"}, True, "Session"),
        ({"Fieldspace_Caller": "someone"}, True, "Session"),
        ({"Sec_Fetch_Dest": "document"}, True, "Basic"),
        ({"Sec_Fetch_Dest": "empty"}, False, "Basic"),
    ],
)
def test_script_whose_session_has_ended_is_not_asked_for_a_password(db, mount, headers, takes_sessions, scheme):
    classes = [authentication.BasicAuthentication, *[authentication.SessionAuthentication] * takes_sessions]
    response = Caller().send("GET", mount(viewset_for(Note, authentication_classes=classes)), **headers)
    assert (response.status_code, response["WWW-Authenticate"]) == (401, f'{scheme} realm="api"')


def test_bearer_token(ann):
    response = Caller().send("GET", "/api/notes", Authorization=f"Bearer {Token.objects.create(user=ann.user).key}")
    assert response.json()["meta"]["user"] == str(ann.user.pk)


def test_session_write_needs_a_csrf_token(ann):
    browser = Caller(ann.user, enforce_csrf_checks=True)
    assert "CSRF" in refusal(browser.send("POST", "/api/notes", {}), 403)["message"]
    browser.cookies["csrftoken"] = token = "a" * 32
    assert browser.send("POST", "/api/notes", {"text": "x"}, X_CSRFToken=token).json()["data"]["text"] == "x"


def test_basic_hashes_a_good_password_once_and_a_wrong_one_always(ann, hashes):
    assert [basic().status_code for _ in range(3)] == [200] * 3
    assert len(hashes) == 1
    assert [basic("ann:wrong").status_code for _ in range(2)] == [401] * 2
    assert len(hashes) == 3


def test_basic_cache_can_be_turned_off(ann, hashes, settings):
    settings.FIELDSPACE = {"BASIC_AUTH_CACHE_SECONDS": 0}
    assert [basic().status_code for _ in range(2)] == [200] * len(hashes)


@pytest.mark.parametrize("change", [{"password": "md5$salt$other"}, {"is_active": False}, {"username": "anne"}])
def test_basic_stops_at_once_when_the_account_changes(ann, change):
    assert basic().status_code == 200
    User.objects.update(**change)
    assert basic().status_code == 401


def test_projects_authenticators_are_used_and_its_other_defaults_are_not(ann, settings):
    settings.REST_FRAMEWORK = {
        "DEFAULT_AUTHENTICATION_CLASSES": [
            "rest_framework.authentication.SessionAuthentication",
            "rest_framework.authentication.TokenAuthentication",
        ],
        "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.AllowAny"],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.BrowsableAPIRenderer"],
        "EXCEPTION_HANDLER": "builtins.divmod",
    }
    refusal(response := basic(), 401)
    assert response["WWW-Authenticate"] == "Token"
    assert ann.data("/api/notes") == []


def test_projects_stricter_permission_applies(ann, root, settings):
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAdminUser"]}
    assert refusal(ann.get("/api/notes"), 403)["code"] == "forbidden"
    assert root.data("/api/notes") == []


def test_anonymous_caller_has_no_scope(ann, mount):
    url = mount(viewset_for(Note, ["text"], permission_classes=[permissions.AllowAny]))
    ann.create(url)
    response = Caller().get(f"{url}?_since=0")
    assert (response.json()["data"], "user" in response.json()["meta"]) == ([], False)
    refusal(Caller().send("POST", url, {}), 403)
