from django.db import connection, models

from django_fieldspace.models import LastModifiedMixin, ShareableMixin

#: On PostgreSQL, each test alters the columns itself.
COLLATION = "NOCASE" if connection.vendor == "sqlite" else None


class Contact(ShareableMixin, LastModifiedMixin):
    handle = models.CharField(primary_key=True, max_length=8, db_collation=COLLATION)
    account = models.CharField(max_length=8, db_collation=COLLATION)

    sync_scope = "account"
