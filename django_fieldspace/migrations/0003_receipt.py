import django.db.models.manager
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("django_fieldspace", "0002_reader_caller"),
    ]

    operations = [
        migrations.CreateModel(
            name="Receipt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("caller", models.CharField(max_length=32)),
                ("key", models.CharField(max_length=32)),
                ("request", models.CharField(max_length=64)),
                ("answers", models.BinaryField()),
                ("size", models.IntegerField()),
                ("created", models.DateTimeField()),
            ],
            options={
                "db_table": "fieldspace_receipt",
                "abstract": False,
                "default_permissions": (),
                "base_manager_name": "dumped",
                "indexes": [
                    models.Index(fields=["caller", "size"], name="fieldspace_receipt_usage"),
                    models.Index(fields=["created"], name="fieldspace_receipt_created"),
                ],
                "constraints": [
                    models.UniqueConstraint(fields=("caller", "key"), name="fieldspace_receipt_key")
                ],
            },
            managers=[
                ("dumped", django.db.models.manager.Manager()),
            ],
        ),
    ]
