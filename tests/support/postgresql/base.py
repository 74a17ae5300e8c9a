"""Django's PostgreSQL backend, with a quick way to empty the tables between tests.

TRUNCATE makes and syncs a new file for every table and index, which takes half a second each time.
"""

from django.db.backends.postgresql import base, operations


class DatabaseOperations(operations.DatabaseOperations):
    def sql_flush(self, style, tables, *, reset_sequences=False, **options):
        with self.connection.cursor() as cursor:
            cursor.execute("SHOW is_superuser")
            may_skip_triggers = cursor.fetchone() == ("on",)
        if reset_sequences or not may_skip_triggers:  # The `flush` command resets them, so it still truncates.
            return super().sql_flush(style, tables, reset_sequences=reset_sequences, **options)
        deletes = "".join(f"DELETE FROM {self.quote_name(table)};" for table in tables)
        return [f"SET LOCAL session_replication_role = replica;{deletes}"]


class DatabaseWrapper(base.DatabaseWrapper):
    ops_class = DatabaseOperations
