"""Include these at the root of the site, or in a folder that users add to the server's name."""

from typing import Any

from django.urls import URLPattern, re_path
from rest_framework.views import APIView

from django_fieldspace.contrib.gpodder import api2, events_api

app_name = "fieldspace_gpodder"

USER = "(?P<username>[^/]+)"
DEVICE = "(?P<device_id>[^/]+)"
RESPONSE = "(?P<response_id>[^/]+)"
READ_ONLY = {"http_method_names": ["get", "head", "options"]}


def _route(name: str, pattern: str, view: type[APIView], **options: Any) -> URLPattern:
    return re_path(pattern, view.as_view(**options), name=name)


urlpatterns = [
    _route("events", rf"^user/{USER}/events/?$", events_api.EventsView),
    _route("device", rf"^user/{USER}/device/{DEVICE}/events/?$", events_api.DeviceEventsView),
    _route("device-alias", rf"^user/{USER}/events/device/{DEVICE}/?$", events_api.DeviceEventsView),
    _route(
        "response", rf"^user/{USER}/events/response/{RESPONSE}/?$", events_api.PreparedEventsView
    ),
    _route("response-alias", rf"^user/{USER}/events/{RESPONSE}/?$", events_api.PreparedEventsView),
    _route("episodes", rf"^api/2/episodes/{USER}\.json$", api2.EpisodeActionsView),
    _route("login", rf"^api/2/auth/{USER}/login\.json$", api2.LoginView),
    _route("logout", rf"^api/2/auth/{USER}/logout\.json$", api2.LogoutView),
    _route("devices", rf"^api/2/devices/{USER}\.json$", api2.DevicesView),
    _route("device-settings", rf"^api/2/devices/{USER}/{DEVICE}\.json$", api2.DeviceSettingsView),
    _route("sync-devices", rf"^api/2/sync-devices/{USER}\.json$", api2.DeviceGroupsView),
    _route(
        "subscription-changes",
        rf"^api/2/subscriptions/{USER}/{DEVICE}\.json$",
        api2.SubscriptionChangesView,
    ),
    _route("list", rf"^subscriptions/{USER}\.json$", api2.JSONListView, **READ_ONLY),
    _route("opml", rf"^subscriptions/{USER}\.opml$", api2.OPMLListView, **READ_ONLY),
    _route("device-list", rf"^subscriptions/{USER}/{DEVICE}\.json$", api2.JSONListView),
    _route("device-opml", rf"^subscriptions/{USER}/{DEVICE}\.opml$", api2.OPMLListView),
    _route("client", r"^gpodder/client/?$", events_api.ClientStatusView),
]
