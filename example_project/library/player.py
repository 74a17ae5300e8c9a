"""The home page, and the one action behind its controls."""

import time
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.csrf import ensure_csrf_cookie
from rest_framework import serializers
from rest_framework.authentication import SessionAuthentication
from rest_framework.permissions import IsAuthenticated
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from django_fieldspace import state
from example_project.library.models import Video


@ensure_csrf_cookie
def home(request: HttpRequest) -> HttpResponse:
    return render(request, "library/home.html")


class Command(serializers.Serializer[Any]):
    video = serializers.PrimaryKeyRelatedField(queryset=Video.objects.all(), required=False)
    status = serializers.ChoiceField(["playing", "paused"], required=False)
    position_seconds = serializers.IntegerField(min_value=0, max_value=10**6, required=False)
    queue = serializers.ListField(child=serializers.CharField(max_length=20), max_length=50, required=False)


class PlayerView(APIView):
    """State is written from Python alone. This is how a project lets its clients change it."""

    authentication_classes = [SessionAuthentication]
    permission_classes = [IsAuthenticated]
    schema = None

    def post(self, request: Request) -> Response:
        command = Command(data=request.data)
        command.is_valid(raise_exception=True)
        playback = dict(command.validated_data)
        if (queue := playback.pop("queue", None)) is not None:
            state.update("queue", {"items": queue})
        if video := playback.pop("video", None):
            playback |= {"current_item_id": str(video.pk), "duration_seconds": video.duration, "position_seconds": 0}
        if playback:
            state.update("playback", {**playback, "as_of": time.time()})
        return Response(status=204)
