"""Generates the example's accounts and rows. The same ones every time."""

import itertools
import random
from datetime import UTC, datetime, timedelta

from django.contrib.auth.models import User
from django.db import transaction

from django_fieldspace import state
from example_project.library.models import Article, Video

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
    for name in ("demo", "demo2", "admin"):
        if not User.objects.filter(username=name).exists():
            User.objects.create_user(name, password=PASSWORD, is_staff=name == "admin", is_superuser=name == "admin")
    chance = random.Random(1)
    topics = [(category, subject) for category, subjects in SUBJECTS.items() for subject in subjects]
    titles = [(category, form.format(subject)) for form, (category, subject) in itertools.product(FORMATS, topics)]
    chance.shuffle(titles)
    if not Video.all_objects.exists():
        Video.objects.bulk_create(
            Video(
                title=title,
                url=f"https://videos.example/{number}",
                category=category,
                duration=chance.randrange(30, 3600),
                featured=number % 8 == 0,
                published_at=datetime(2025, 1, 1, 9, tzinfo=UTC) + timedelta(days=number) if number % 10 else None,
            )
            for number, (category, title) in enumerate(titles, 1)
        )
    if not Article.all_objects.exists():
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
            for number, (category, title) in enumerate(titles[:120], 1)
        )
    if state.get("playback") is None and (videos := list(Video.objects.order_by("pk")[:4])):
        playing = {"current_item_id": str(videos[0].pk), "duration_seconds": videos[0].duration}
        state.replace("playback", {"status": "paused", "position_seconds": 0, **playing})
        state.replace("queue", {"items": [str(video.pk) for video in videos[1:]], "position": 0})
