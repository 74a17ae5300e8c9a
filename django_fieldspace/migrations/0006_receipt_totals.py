from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("django_fieldspace", "0005_feed_permissions")]

    operations = [
        migrations.AddField("receipt", "counted_to", models.BigIntegerField(null=True)),
        migrations.AddField("receipt", "total_count", models.BigIntegerField(null=True)),
        migrations.AddField("receipt", "total_size", models.BigIntegerField(null=True)),
        migrations.AddIndex(
            "receipt",
            models.Index(fields=["caller", "id", "size"], name="fieldspace_receipt_totals"),
        ),
        migrations.RemoveIndex("receipt", "fieldspace_receipt_usage"),
    ]
