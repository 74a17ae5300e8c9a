"""Include these at the root of the site, or in a folder that users add to the server's name."""

from django.urls import re_path

from django_fieldspace.contrib.gpodder.views.api2 import (
    DeviceGroupsView,
    DeviceSettingsView,
    DevicesView,
    EpisodeActionsView,
    JSONListView,
    LoginView,
    LogoutView,
    OPMLListView,
    SubscriptionChangesView,
)
from django_fieldspace.contrib.gpodder.views.events import (
    ClientStatusView,
    DeviceEventsView,
    EventsView,
    PreparedEventsView,
)

app_name = "fieldspace_gpodder"

USER = "(?P<username>[^/]+)"
DEVICE = "(?P<device_id>[^/]+)"
RESPONSE = "(?P<response_id>[^/]+)"
READ_ONLY = {"http_method_names": ["get", "head", "options"]}

urlpatterns = [
    re_path(rf"^user/{USER}/events/?$", EventsView.as_view(), name="events"),
    re_path(rf"^user/{USER}/device/{DEVICE}/events/?$", DeviceEventsView.as_view(), name="device"),
    re_path(
        rf"^user/{USER}/events/device/{DEVICE}/?$", DeviceEventsView.as_view(), name="device-alias"
    ),
    re_path(
        rf"^user/{USER}/events/response/{RESPONSE}/?$",
        PreparedEventsView.as_view(),
        name="response",
    ),
    re_path(
        rf"^user/{USER}/events/{RESPONSE}/?$", PreparedEventsView.as_view(), name="response-alias"
    ),
    re_path(rf"^api/2/episodes/{USER}\.json$", EpisodeActionsView.as_view(), name="episodes"),
    re_path(rf"^api/2/auth/{USER}/login\.json$", LoginView.as_view(), name="login"),
    re_path(rf"^api/2/auth/{USER}/logout\.json$", LogoutView.as_view(), name="logout"),
    re_path(rf"^api/2/devices/{USER}\.json$", DevicesView.as_view(), name="devices"),
    re_path(
        rf"^api/2/devices/{USER}/{DEVICE}\.json$",
        DeviceSettingsView.as_view(),
        name="device-settings",
    ),
    re_path(rf"^api/2/sync-devices/{USER}\.json$", DeviceGroupsView.as_view(), name="sync-devices"),
    re_path(
        rf"^api/2/subscriptions/{USER}/{DEVICE}\.json$",
        SubscriptionChangesView.as_view(),
        name="subscription-changes",
    ),
    re_path(rf"^subscriptions/{USER}\.json$", JSONListView.as_view(**READ_ONLY), name="list"),
    re_path(rf"^subscriptions/{USER}\.opml$", OPMLListView.as_view(**READ_ONLY), name="opml"),
    re_path(rf"^subscriptions/{USER}/{DEVICE}\.json$", JSONListView.as_view(), name="device-list"),
    re_path(rf"^subscriptions/{USER}/{DEVICE}\.opml$", OPMLListView.as_view(), name="device-opml"),
    re_path(r"^gpodder/client/?$", ClientStatusView.as_view(), name="client"),
]
