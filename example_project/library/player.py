"""The home page, and the actions behind its controls."""

import time
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.csrf import ensure_csrf_cookie
from rest_framework import serializers

from django_fieldspace import state
from django_fieldspace.actions import ActionFailed, ActionView
from example_project.library.models import Video

LONGEST_QUEUE = 50

Section = dict[str, Any]


@ensure_csrf_cookie
def home(request: HttpRequest) -> HttpResponse:
    return render(request, "library/home.html")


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


class Play(ActionView):
    """Play a video from its start, or resume the current one."""

    serializer_class = PlaySerializer
    side_effects = "local"

    def perform(self, data: Section) -> Section:
        if "video" in data:
            return _start(data["video"])
        return _change(status="playing", position_seconds=_position(_current_playback()))


class Pause(ActionView):
    """Pause where playback has got to."""

    side_effects = "local"

    def perform(self, data: Section) -> Section:
        return _change(status="paused", position_seconds=_position(_current_playback()))


class Seek(ActionView):
    """Go to a position in the current video, or to its end if that comes first."""

    serializer_class = SeekSerializer
    side_effects = "local"

    def perform(self, data: Section) -> Section:
        duration = _current_playback().get("duration_seconds", 0)
        return _change(position_seconds=min(data["position_seconds"], duration))


class Next(ActionView):
    """Play the first video in the queue."""

    side_effects = "local"

    def perform(self, data: Section) -> Section:
        videos = _queued_videos()
        if not videos:
            raise ActionFailed("There is nothing in the queue.", code="queue_empty")
        _set_queue(videos[1:])
        return _start(videos[0])


class AddToQueue(ActionView):
    """Put a video at the end of the queue, unless it is there already."""

    serializer_class = ItemSerializer
    side_effects = "local"

    def perform(self, data: Section) -> Section:
        videos = list(dict.fromkeys([*_queued_videos(), data["video"]]))
        if len(videos) > LONGEST_QUEUE:
            raise ActionFailed(f"The queue holds {LONGEST_QUEUE} videos.", code="queue_full")
        return _set_queue(videos)


class RemoveFromQueue(ActionView):
    """Take a video out of the queue."""

    serializer_class = ItemSerializer
    side_effects = "local"

    def perform(self, data: Section) -> Section:
        return _set_queue([video for video in _queued_videos() if video != data["video"]])


def _locked(section: str) -> Section:
    """An empty update reads a section, and keeps other writers off it until the action ends."""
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


def _set_queue(videos: list[Video]) -> Section:
    state.update("queue", {"items": [str(video.pk) for video in videos]})
    return {"new_state": state.get()}
