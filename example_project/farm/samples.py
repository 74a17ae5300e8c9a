"""Two made-up herds, and the grants that give one to each demo account."""

from datetime import UTC, datetime, timedelta

from django.contrib.auth.models import User
from django.db import transaction

from django_fieldspace.contrib.icar.models import Grant
from example_project.farm.backings import HERD_SCHEME
from example_project.farm.models import Animal, Weighing

HERDS = {
    "demo": ("990000001", ["Mansikki", "Mustikki", "Omena", "Päivikki", "Tähti"]),
    "demo2": ("990000002", ["Heluna", "Kielo", "Lumikki"]),
}


@transaction.atomic
def load() -> None:
    """Call it once the accounts exist. It leaves a database that has animals alone."""
    if Animal.all_objects.exists():
        return
    for user in User.objects.filter(username__in=HERDS).order_by("username"):
        herd, names = HERDS[user.username]
        Grant.objects.get_or_create(
            user=user,
            dataset="*",
            location_scheme=HERD_SCHEME,
            location_id=herd,
            defaults={"can_push": True},
        )
        for number, name in enumerate(names, 1):
            tag = f"FI{herd}{number:03}"
            born = datetime(2023, number, 10, tzinfo=UTC)
            Animal.objects.create(
                herd=herd, ear_tag=tag, name=name, gender=Animal.Gender.FEMALE, born_at=born
            )
            weighed = born + timedelta(days=365)
            Weighing.objects.create(
                herd=herd, ear_tag=tag, weighed_at=weighed, kilograms=310 + 7.5 * number
            )
