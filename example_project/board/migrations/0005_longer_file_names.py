from django.db import migrations, models

import example_project.board.models


class Migration(migrations.Migration):
    dependencies = [
        ("board", "0004_approvals"),
    ]

    operations = [
        migrations.AlterField(
            model_name="task",
            name="attachment",
            field=models.FileField(
                blank=True, max_length=300, upload_to=example_project.board.models.attachment_path
            ),
        ),
    ]
