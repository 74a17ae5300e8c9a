from django.db import migrations

import django_fieldspace.models.fields


class Migration(migrations.Migration):
    dependencies = [
        ("board", "0005_longer_file_names"),
    ]

    operations = [
        migrations.AlterModelOptions(
            name="comment",
            options={"ordering": ["created_at", "pk"]},
        ),
        migrations.AlterField(
            model_name="task",
            name="sync_position",
            field=django_fieldspace.models.fields.PositionField(
                db_default=0,
                default=0,
                depends_on=["labels__name", "comments__pk"],
                editable=False,
                scope="project__team",
                serialize=False,
            ),
        ),
    ]
