"""Include these at the root of the site: podcast apps are given only a host name."""

from django.urls import re_path

from django_fieldspace.contrib.gpodder.views.episodes import EpisodeActionsView
from django_fieldspace.contrib.gpodder.views.events import DeviceEventsView, EventsView, PreparedEventsView
from django_fieldspace.contrib.gpodder.views.status import ClientStatusView

app_name = "fieldspace_gpodder"

USER, DEVICE, RESPONSE = (f"(?P<{name}>[^/]+)" for name in ("username", "device_id", "response_id"))

urlpatterns = [
    re_path(rf"^user/{USER}/events/?$", EventsView.as_view(), name="events"),
    re_path(rf"^user/{USER}/device/{DEVICE}/events/?$", DeviceEventsView.as_view(), name="device"),
    re_path(rf"^user/{USER}/events/device/{DEVICE}/?$", DeviceEventsView.as_view(), name="device-alias"),
    re_path(rf"^user/{USER}/events/response/{RESPONSE}/?$", PreparedEventsView.as_view(), name="response"),
    re_path(rf"^user/{USER}/events/{RESPONSE}/?$", PreparedEventsView.as_view(), name="response-alias"),
    re_path(rf"^api/2/episodes/{USER}\.json$", EpisodeActionsView.as_view(), name="episodes"),
    re_path(r"^gpodder/client/?$", ClientStatusView.as_view(), name="client"),
]
