from django.db import migrations, models

import django_fieldspace.access
import django_fieldspace.models.fields


class Migration(migrations.Migration):
    dependencies = [
        ("board", "0002_comments_follow_their_task"),
    ]

    operations = [
        migrations.RemoveIndex(
            model_name="team",
            name="board_team_id_9bc59b_idx",
        ),
        migrations.RemoveIndex(
            model_name="team",
            name="board_team_id_9b99dc_idx",
        ),
        migrations.AlterField(
            model_name="team",
            name="sync_position",
            field=django_fieldspace.models.fields.PositionField(
                db_default=0,
                default=0,
                depends_on=[
                    "memberships__pk",
                    "memberships__can_write",
                    "memberships__user__username",
                ],
                editable=False,
                readers=["memberships__user"],
                serialize=False,
                writers=[
                    django_fieldspace.access.Rule(
                        "memberships__user", when=models.Q(("memberships__can_write", True))
                    )
                ],
            ),
        ),
        migrations.AddIndex(
            model_name="team",
            index=models.Index(fields=["last_modified"], name="board_team_last_mo_f11a53_idx"),
        ),
    ]
