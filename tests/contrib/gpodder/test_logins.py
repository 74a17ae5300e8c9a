"""Logging in and out, and how far each cookie reaches. Django's test client sends every cookie everywhere."""

import pytest
from django.contrib.auth.models import User
from django.test import Client

from django_fieldspace.contrib.gpodder.models import Logout
from tests.support.callers import refusal
from tests.support.gpodder import App, basic

LOGIN = "/api/2/auth/ann/login.json"
LOGOUT = "/api/2/auth/ann/logout.json"
DEVICES = "/api/2/devices/ann.json"
LIST = "/subscriptions/ann.json"
API_2 = [DEVICES, "/api/2/episodes/ann.json", "/api/2/sync-devices/ann.json", "/api/2/subscriptions/ann/phone.json"]

pytestmark = pytest.mark.usefixtures("app")


def logged_in(method="POST", url=LOGIN):
    client = Client()
    assert client.generic(method, url, headers={"Authorization": basic("ann")}).status_code == 200
    return client


def holding(name, value):
    client = Client()
    client.cookies[name] = value
    return client


def copy_of(client):
    return holding("gpodder_login", client.cookies["gpodder_login"].value)


def test_the_cookie_opens_all_of_api_2_and_nothing_else():
    client = logged_in()
    assert list(client.cookies) == ["gpodder_login"]
    assert [client.get(url).status_code for url in API_2] == [200] * 4
    for url in (LIST, "/user/ann/events?since=0", "/user/ann/device/phone/events", "/api/notes"):
        refusal(client.get(url), 401)


def test_the_simple_api_has_a_cookie_of_its_own():
    lists = logged_in("GET", LIST)
    assert lists.get("/subscriptions/ann/phone.opml").status_code == 200
    refusal(lists.get(DEVICES), 401)
    refusal(holding("gpodder_login", lists.cookies["gpodder_list_login"].value).get(DEVICES), 401)
    refusal(holding("gpodder_list_login", logged_in().cookies["gpodder_login"].value).get(LIST), 401)


def test_a_wrong_password_earns_nothing_even_beside_a_cookie():
    response = logged_in().post(LOGIN, headers={"Authorization": basic("ann", "wrong")})
    refusal(response, 401)
    assert not response.cookies


@pytest.mark.parametrize("name", ["ann", "api", "subscriptions", "zoë"])
def test_cookie_paths_follow_the_mount_and_the_proxy(use_urls, settings, name):
    use_urls({"pod casts/": "django_fieldspace.contrib.gpodder.urls"})
    settings.FIELDSPACE = {"PUBLIC_URL": "https://example.org/proxy/"}
    if name != "ann":
        User.objects.create_user(name, password="secret")
    app = App(name)
    paths = [
        ("POST", f"api/2/auth/{name}/login.json", "gpodder_login", "api/2/"),
        ("GET", f"api/2/subscriptions/{name}/2.json", "gpodder_login", "api/2/"),
        ("GET", f"subscriptions/{name}.json", "gpodder_list_login", "subscriptions/"),
        ("GET", f"subscriptions/{name}/phone.opml", "gpodder_list_login", "subscriptions/"),
    ]
    for method, url, cookie, folder in paths:
        response = app.generic(method, f"/pod%20casts/{url}", SCRIPT_NAME="/site")
        assert response.cookies[cookie]["path"] == f"/proxy/site/pod%20casts/{folder}"


def test_logout_ends_every_copy_of_that_login_and_no_other_login():
    phone, car, lists = logged_in(), logged_in(), logged_in("GET", LIST)
    before_renewal = copy_of(phone)
    phone.post(LOGIN, headers={"Authorization": basic("ann")})
    after_renewal = copy_of(phone)
    response = phone.post(LOGOUT, headers={"Authorization": basic("ann")})
    assert (response.status_code, response.cookies["gpodder_login"]["max-age"]) == (200, 0)
    for client in (phone, before_renewal, after_renewal):
        refusal(client.get(DEVICES), 401)
    refusal(lists.get(LIST), 401)
    assert car.get(DEVICES).status_code == logged_in().get(DEVICES).status_code == 200
    assert logged_in("GET", LIST).get(LIST).status_code == 200


def test_logout_with_no_cookie_succeeds(app):
    assert app.post(LOGOUT).status_code == 200
    assert not Logout.objects.exists()


def test_too_many_logouts_end_all_logins_and_revive_none(configure):
    configure(MAX_LOGOUTS_PER_USER=2)
    cookies = [logged_in() for _ in range(4)]
    for client in cookies[:3]:
        assert copy_of(client).post(LOGOUT).status_code == 200
    assert Logout.objects.count() == 1
    assert [client.get(DEVICES).status_code for client in (*cookies, logged_in())] == [401, 401, 401, 401, 200]
