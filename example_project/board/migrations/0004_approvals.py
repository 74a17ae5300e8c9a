from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("board", "0003_rules_of_a_team"),
    ]

    operations = [
        migrations.AddField(
            model_name="task",
            name="approved_by",
            field=models.CharField(db_default="", default="", editable=False, max_length=150),
        ),
    ]
