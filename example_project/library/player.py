"""The home page, and the actions behind its controls."""

import time
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.csrf import ensure_csrf_cookie
from rest_framework import permissions, serializers
from rest_framework.request import Request
from rest_framework.views import APIView

from django_fieldspace import state
from django_fieldspace.actions import ActionFailed, ActionView
from example_project.library.models import Video

LONGEST_QUEUE = 50
#: The group whose members can watch the player, but not change it.
LISTENERS = "listeners"

Section = dict[str, Any]


@ensure_csrf_cookie
def home(request: HttpRequest) -> HttpResponse:
    refusal = Controls.message if _only_listens(request.user) else ""
    return render(request, "library/home.html", {"refusal": refusal})


class Controls(permissions.IsAuthenticated):
    message = "Everyone shares this player, and your account can only listen."

    def has_permission(self, request: Request, view: APIView) -> bool:
        return super().has_permission(request, view) and not _only_listens(request.user)


class Control(ActionView):
    permission_classes = [Controls]
    side_effects = "local"


class ItemSerializer(serializers.Serializer[Any]):
    item_id = serializers.PrimaryKeyRelatedField(queryset=Video.objects.all(), source="video")


class PlaySerializer(serializers.Serializer[Any]):
    item_id = serializers.PrimaryKeyRelatedField(
        queryset=Video.objects.all(),
        source="video",
        required=False,
        help_text="A video's id. Leave it out to resume.",
    )


class SeekSerializer(serializers.Serializer[Any]):
    position_seconds = serializers.IntegerField(min_value=0)


class Play(Control):
    """Play a video from its start and take it off the queue, or resume the current one."""

    serializer_class = PlaySerializer

    def perform(self, data: Section) -> Section:
        if "video" in data:
            return _start(data["video"])
        return _change(status="playing", position_seconds=_position(_current_playback()))


class Pause(Control):
    """Pause where playback has got to."""

    def perform(self, data: Section) -> Section:
        return _change(status="paused", position_seconds=_position(_current_playback()))


class Seek(Control):
    """Go to a position in the current video, or to its end if that comes first."""

    serializer_class = SeekSerializer

    def perform(self, data: Section) -> Section:
        duration = _current_playback().get("duration_seconds", 0)
        return _change(position_seconds=min(data["position_seconds"], duration))


class Next(Control):
    """Play the first video in the queue."""

    def perform(self, data: Section) -> Section:
        videos = _queued_videos()
        if not videos:
            raise ActionFailed("There is nothing in the queue.", code="queue_empty")
        return _start(videos[0])


class Finish(ActionView):
    """If the video has played to its end, play the first in the queue, or else stop.

    Otherwise nothing changes. So every open page can call it, a listener's too.
    """

    side_effects = "local"

    def perform(self, data: Section) -> Section:
        videos = _queued_videos()
        playback = _locked("playback")
        is_at_end = _position(playback) >= playback.get("duration_seconds", 0)
        if playback.get("status") != "playing" or not is_at_end:
            return {"new_state": state.get()}
        if videos:
            return _start(videos[0])
        return _change(status="stopped", position_seconds=0)


class AddToQueue(Control):
    """Put a video at the end of the queue, unless it is there already."""

    serializer_class = ItemSerializer

    def perform(self, data: Section) -> Section:
        videos = list(dict.fromkeys([*_queued_videos(), data["video"]]))
        if len(videos) > LONGEST_QUEUE:
            raise ActionFailed(f"The queue holds {LONGEST_QUEUE} videos.", code="queue_full")
        return _set_queue(videos)


class RemoveFromQueue(Control):
    """Take a video out of the queue."""

    serializer_class = ItemSerializer

    def perform(self, data: Section) -> Section:
        return _dequeue(data["video"])


def _only_listens(user: Any) -> bool:
    return bool(user.groups.filter(name=LISTENERS).exists())


def _locked(section: str) -> Section:
    """Read a section, and keep other writers off it until the action ends.

    An action that needs both takes the queue first, so that no two wait for each other.
    """
    return state.update(section, {})


def _current_playback() -> Section:
    playback = _locked("playback")
    if "current_item_id" not in playback:
        raise ActionFailed("Choose a video first.", code="nothing_chosen")
    return playback


def _position(playback: Section) -> int:
    position = playback.get("position_seconds", 0)
    if playback.get("status") == "playing" and "as_of" in playback:
        position += max(time.time() - playback["as_of"], 0)
    return int(min(position, playback.get("duration_seconds", 0)))


def _start(video: Video) -> Section:
    _dequeue(video)
    return _change(
        status="playing",
        current_item_id=str(video.pk),
        duration_seconds=video.duration,
        position_seconds=0,
    )


def _change(**values: Any) -> Section:
    state.update("playback", {**values, "as_of": time.time()})
    return {"new_state": state.get()}


def _queued_videos() -> list[Video]:
    """Less those that have been deleted since."""
    ids = [str(item) for item in _locked("queue").get("items", []) if str(item).isdecimal()]
    videos = {str(video.pk): video for video in Video.objects.filter(pk__in=ids)}
    return [videos[item] for item in ids if item in videos]


def _dequeue(video: Video) -> Section:
    return _set_queue([queued for queued in _queued_videos() if queued != video])


def _set_queue(videos: list[Video]) -> Section:
    state.update("queue", {"items": [str(video.pk) for video in videos]})
    return {"new_state": state.get()}
