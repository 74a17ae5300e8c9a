from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("django_fieldspace", "0003_receipt")]

    operations = [
        migrations.AddField("reader", "seen", models.BigIntegerField(db_default=-1)),
        migrations.AddField("reader", "history", models.JSONField(null=True)),
    ]
