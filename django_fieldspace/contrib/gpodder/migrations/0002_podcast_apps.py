import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import django_fieldspace.models.fields


class Migration(migrations.Migration):
    dependencies = [
        ("fieldspace_gpodder", "0001_initial"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.AddField(
            model_name="device",
            name="caption",
            field=models.CharField(blank=True, db_default="", default="", max_length=255),
        ),
        migrations.AddField(
            model_name="device",
            name="type",
            field=models.CharField(
                choices=[
                    ("desktop", "Desktop"),
                    ("laptop", "Laptop"),
                    ("mobile", "Mobile"),
                    ("server", "Server"),
                    ("other", "Other"),
                ],
                db_default="other",
                default="other",
                max_length=16,
            ),
        ),
        migrations.CreateModel(
            name="KnownURL",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("subscription", models.BigIntegerField()),
                ("url", models.TextField()),
                ("retired", models.BigIntegerField(null=True)),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Logout",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("login", models.CharField(blank=True, max_length=32)),
                ("occurred", models.BigIntegerField(db_index=True)),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Bookmark",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.CharField(max_length=32)),
                ("position", models.BigIntegerField()),
                ("began", models.BigIntegerField(null=True)),
                (
                    "user",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "default_permissions": (),
                "constraints": [
                    models.UniqueConstraint(fields=("user", "key"), name="gpodder_bookmark_key")
                ],
            },
        ),
        migrations.CreateModel(
            name="Mark",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("feed", models.CharField(max_length=16)),
                ("position", models.BigIntegerField()),
                ("first", models.BigIntegerField()),
                ("last", models.BigIntegerField()),
                (
                    "user",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "default_permissions": (),
                "constraints": [
                    models.UniqueConstraint(
                        fields=("user", "feed", "first"), name="gpodder_mark_second"
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Subscription",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "last_modified",
                    django_fieldspace.models.fields.StampField(
                        db_default=0, default=0, editable=False
                    ),
                ),
                (
                    "sync_position",
                    django_fieldspace.models.fields.PositionField(
                        db_default=0, default=0, editable=False, scope="user", serialize=False
                    ),
                ),
                ("url", models.TextField(verbose_name="feed URL")),
                (
                    "user",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="gpodder_subscriptions",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "abstract": False,
                "indexes": [
                    models.Index(fields=["sync_position"], name="fieldspace__sync_po_6c5363_idx"),
                    models.Index(
                        fields=["user", "sync_position"], name="fieldspace__user_id_09986a_idx"
                    ),
                    models.Index(
                        fields=["user", "last_modified"], name="fieldspace__user_id_9868c9_idx"
                    ),
                ],
            },
        ),
    ]
