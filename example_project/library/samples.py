"""Generates the example's accounts and rows. The same ones every time."""

import random
from datetime import UTC, datetime, timedelta

from django.contrib.auth.models import Group, User
from django.db import transaction

from django_fieldspace import state
from example_project.library.models import Article, Video
from example_project.library.player import LISTENERS

PASSWORD = "fieldspace"
SUBJECTS = {
    "cooking": ["Sourdough", "Ramen", "Crème brûlée", "Pickling", "Knife skills"],
    "music": ["Jazz piano", "Fingerstyle guitar", "Modular synths", "Choir", "Cello"],
    "science": ["Tides", "Fungi", "Black holes", "Glaciers", "Bird migration"],
    "travel": ["Lapland", "Night trains", "Kyoto", "Patagonia", "The Azores"],
    "craft": ["Bookbinding", "Pottery", "Joinery", "Weaving", "Letterpress"],
}
FORMATS = [
    "{} for beginners",
    "{}: a tutorial",
    "{} in ten minutes",
    "{}, explained",
    "{}: common mistakes",
    "{}: a short history",
    "{}: your questions",
    "{} up close",
    "{}: field notes",
    "{}, revisited",
]


@transaction.atomic
def load() -> None:
    """Create whichever accounts are missing, and rows for each table that has none."""
    _create_accounts()
    chance = random.Random(1)
    titles = _titles()
    chance.shuffle(titles)
    if not Video.all_objects.exists():
        _create_videos(titles, chance)
    if not Article.all_objects.exists():
        _create_articles(titles[:120], chance)
    if state.get("playback") is None:
        _fill_player()


def _create_accounts() -> None:
    for name in ("demo", "demo2", "guest", "admin"):
        if not User.objects.filter(username=name).exists():
            is_admin = name == "admin"
            User.objects.create_user(
                name, password=PASSWORD, is_staff=is_admin, is_superuser=is_admin
            )
    listeners, is_new = Group.objects.get_or_create(name=LISTENERS)
    if is_new:
        User.objects.get(username="guest").groups.add(listeners)


def _titles() -> list[tuple[str, str]]:
    """Each subject in each format, after its category."""
    titles = []
    for form in FORMATS:
        for category, subjects in SUBJECTS.items():
            for subject in subjects:
                titles.append((category, form.format(subject)))
    return titles


def _create_videos(titles: list[tuple[str, str]], chance: random.Random) -> None:
    videos = []
    for number, (category, title) in enumerate(titles, 1):
        video = Video(
            title=title,
            url=f"https://videos.example/{number}",
            category=category,
            duration=chance.randrange(30, 3600),
            featured=number % 8 == 0,
        )
        if number % 10 != 0:
            video.published_at = datetime(2025, 1, 1, 9, tzinfo=UTC) + timedelta(days=number)
        videos.append(video)
    Video.objects.bulk_create(videos)


def _create_articles(titles: list[tuple[str, str]], chance: random.Random) -> None:
    owner = User.objects.get(username="demo")
    Article.objects.bulk_create(
        Article(
            owner=owner,
            title=title,
            url=f"https://articles.example/{number}",
            unread=number % 3 != 0,
            rating=chance.choice([None, 1, 2, 3, 4, 5]),
            extra={"tags": [category], "reading": {"minutes": chance.randrange(2, 40)}},
        )
        for number, (category, title) in enumerate(titles, 1)
    )


def _fill_player() -> None:
    videos = list(Video.objects.order_by("pk")[:4])
    if not videos:
        return
    current, *queued = videos
    playing = {"current_item_id": str(current.pk), "duration_seconds": current.duration}
    state.replace("playback", {"status": "paused", "position_seconds": 0, **playing})
    state.replace("queue", {"items": [str(video.pk) for video in queued], "position": 0})
