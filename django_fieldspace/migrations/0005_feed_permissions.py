from django.db import migrations


class Migration(migrations.Migration):
    dependencies = [
        ("django_fieldspace", "0004_reader_history"),
    ]

    operations = [
        migrations.AlterModelOptions(
            name="clock",
            options={
                "default_permissions": ("view",),
                "permissions": [
                    ("purge_clock", "Can purge a feed's tombstones"),
                    ("resync_clock", "Can make a feed's clients start again"),
                ],
                "verbose_name": "feed",
                "verbose_name_plural": "feeds",
            },
        ),
        migrations.AlterModelOptions(
            name="statesection",
            options={"verbose_name": "state section", "verbose_name_plural": "state sections"},
        ),
    ]
