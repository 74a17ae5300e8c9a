from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("django_fieldspace", "0001_initial")]

    operations = [
        migrations.AddField("reader", "caller", models.CharField(db_default="", max_length=32)),
        migrations.AddField("reader", "has_scopes", models.BooleanField(db_default=True)),
        migrations.AddField("reader", "has_moved", models.BooleanField(db_default=True)),
        migrations.AddIndex(
            "reader", models.Index(fields=["model", "caller"], name="fieldspace_reader_caller")
        ),
    ]
