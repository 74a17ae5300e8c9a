import django.core.validators
import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import django_fieldspace.contrib.gpodder.models
import django_fieldspace.models.fields


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Client",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=255)),
                (
                    "key",
                    models.CharField(
                        default=django_fieldspace.contrib.gpodder.models.new_key,
                        help_text="The application sends this in the X-Client-Key header.",
                        max_length=64,
                        null=True,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9_-]{16,}\\Z", "Use 16 or more letters, digits, - and _."
                            )
                        ],
                    ),
                ),
                ("blocked_because", models.TextField(blank=True, editable=False)),
                ("last_violation", models.DateTimeField(editable=False, null=True)),
                (
                    "user",
                    models.ForeignKey(
                        db_index=False,
                        editable=False,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "verbose_name": "client application",
            },
        ),
        migrations.CreateModel(
            name="Device",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=255, verbose_name="device ID")),
                (
                    "cursor",
                    models.BigIntegerField(default=0, help_text="The timestamp of the last response that it was sent."),
                ),
                ("created", models.DateTimeField(auto_now_add=True)),
                (
                    "user",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="gpodder_devices",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Event",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("last_modified", django_fieldspace.models.fields.StampField(db_default=0, default=0, editable=False)),
                (
                    "sync_position",
                    django_fieldspace.models.fields.PositionField(
                        db_default=0, default=0, editable=False, scope="user", serialize=False
                    ),
                ),
                ("action", models.CharField(max_length=32)),
                ("occurred", models.BigIntegerField()),
                ("podcast", models.TextField()),
                ("episode", models.TextField()),
                ("guid", models.TextField(blank=True)),
                ("device", models.CharField(blank=True, max_length=255)),
                ("started", models.PositiveIntegerField(blank=True, null=True)),
                ("position", models.PositiveIntegerField(blank=True, null=True)),
                ("total", models.PositiveIntegerField(blank=True, null=True)),
                ("episode_key", models.CharField(editable=False, max_length=32)),
                ("fingerprint", models.CharField(editable=False, max_length=32)),
                ("uploader", models.CharField(editable=False, max_length=16)),
                (
                    "user",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="gpodder_events",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Tally",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("day", models.DateField()),
                ("count", models.PositiveIntegerField()),
                (
                    "client",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="tallies",
                        to="fieldspace_gpodder.client",
                    ),
                ),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="+", to=settings.AUTH_USER_MODEL
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Violation",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "rule",
                    models.CharField(
                        choices=[
                            ("empty_list", "Uploaded an empty list"),
                            ("invalid_event", "Uploaded an invalid event"),
                            ("reupload", "Uploaded another device's event"),
                            ("missing_since", "Downloaded without a valid since"),
                        ],
                        max_length=32,
                    ),
                ),
                ("detail", models.TextField()),
                ("user_agent", models.CharField(blank=True, max_length=255)),
                ("recorded", models.DateTimeField()),
                (
                    "client",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="violations",
                        to="fieldspace_gpodder.client",
                    ),
                ),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="+", to=settings.AUTH_USER_MODEL
                    ),
                ),
            ],
        ),
        migrations.AddConstraint(
            model_name="client",
            constraint=models.UniqueConstraint(fields=("user", "name"), name="gpodder_client_agent"),
        ),
        migrations.AddConstraint(
            model_name="device",
            constraint=models.UniqueConstraint(fields=("user", "name"), name="gpodder_device_name"),
        ),
        migrations.AddIndex(
            model_name="event",
            index=models.Index(fields=["sync_position"], name="fieldspace__sync_po_3f78c6_idx"),
        ),
        migrations.AddIndex(
            model_name="event",
            index=models.Index(fields=["user", "sync_position"], name="fieldspace__user_id_0cd59d_idx"),
        ),
        migrations.AddIndex(
            model_name="event",
            index=models.Index(fields=["user", "last_modified"], name="fieldspace__user_id_512fff_idx"),
        ),
        migrations.AddConstraint(
            model_name="event",
            constraint=models.UniqueConstraint(fields=("user", "fingerprint", "device"), name="gpodder_event_once"),
        ),
        migrations.AddConstraint(
            model_name="tally",
            constraint=models.UniqueConstraint(fields=("client", "day", "user"), name="gpodder_tally_day"),
        ),
    ]
