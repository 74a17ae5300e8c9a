"""API 2's devices: their list, their descriptions, and which of them share subscriptions."""

from __future__ import annotations

from django.db import models
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import devices, openapi, subscriptions
from django_fieldspace.contrib.gpodder.models import NAME_LENGTH, Device, DeviceType
from django_fieldspace.contrib.gpodder.parsing import strings
from django_fieldspace.contrib.gpodder.views.apps import AppDataView
from django_fieldspace.query.parameters import shorten


class DeviceView(AppDataView):
    def get_queryset(self) -> models.QuerySet[Device]:
        return Device.objects.none()


class DevicesView(DeviceView):
    """List the user's devices."""

    operations = openapi.DEVICES

    def get(self, request: Request, username: str) -> Response:
        count = len(subscriptions.urls_of(self.caller.user))
        listed = [
            {
                "id": device.name,
                # AntennaPod offers devices by their captions alone.
                "caption": device.caption or device.name,
                "type": device.type,
                "subscriptions": count,
            }
            for device in devices.all_of(self.caller.user)
        ]
        return Response(listed)


class DeviceSettingsView(DeviceView):
    """Create a device, or change its caption or type."""

    operations = openapi.DEVICE_SETTINGS

    def post(self, request: Request, username: str, device_id: str) -> Response:
        body = self.json_object('{"caption": "My phone", "type": "mobile"}')
        description = {}
        if body.get("caption") is not None:
            description["caption"] = _caption(body["caption"])
        if body.get("type") not in (None, ""):
            description["type"] = _device_type(body["type"])
        devices.describe(self.caller.user, self.device_id(), description)
        return Response()  # mygpoclient takes any body for a failure.


class DeviceGroupsView(DeviceView):
    """All of a user's devices share one list of subscriptions, so they are always one group."""

    operations = openapi.DEVICE_GROUPS

    def get(self, request: Request, username: str) -> Response:
        return _one_group(self._names())

    def post(self, request: Request, username: str) -> Response:
        body = self.json_object('{"synchronize": [["phone", "laptop"]]}')
        if strings(body.get("stop-synchronize"), "stop-synchronize"):
            message = "A device cannot stop synchronizing: all of a user's devices share one list."
            raise Refusal(400, message, field="stop-synchronize")
        groups = body.get("synchronize")
        if groups is None:
            groups = []
        if not isinstance(groups, list) or not all(isinstance(group, list) for group in groups):
            message = "'synchronize' must be an array of arrays of device IDs."
            raise Refusal(400, message, field="synchronize")
        names = self._names()
        asked = {name for group in groups for name in strings(group, "synchronize")}
        unknown = asked.difference(names)
        if unknown:
            message = f"You have no device with the ID {shorten(min(unknown))!r}."
            raise Refusal(400, message, field="synchronize")
        return _one_group(names)

    def _names(self) -> list[str]:
        return [device.name for device in devices.all_of(self.caller.user)]


def _one_group(names: list[str]) -> Response:
    if len(names) < 2:
        return Response({"synchronized": [], "not-synchronized": names})
    return Response({"synchronized": [names], "not-synchronized": []})


def _caption(value: object) -> str:
    if not isinstance(value, str) or len(value) > NAME_LENGTH:
        message = f"'caption' must be text of up to {NAME_LENGTH} characters."
        raise Refusal(400, message, field="caption")
    return value.strip()


def _device_type(value: object) -> str:
    name = str(value).strip().lower()
    if name not in DeviceType.values:
        raise Refusal(400, f"'type' must be one of {', '.join(DeviceType.values)}.", field="type")
    return name
