from django_fieldspace.testing import Replica
from tests.depending.press.api import VIEWSETS


class Clients:
    """A replica of each collection."""

    def __init__(self, caller):
        self.replicas = {name: Replica(caller, f"/{name}", {"_limit": 50}) for name in VIEWSETS}
        self.poll()

    def poll(self):
        """How many changes each collection had, if it had any."""
        counts = {name: len(replica.poll()) for name, replica in self.replicas.items()}
        return {name: count for name, count in counts.items() if count}

    def assert_exact(self, resyncs=0):
        """Compares with what the serializers make of the rows now, outside the API."""
        self.poll()
        for name, viewset in VIEWSETS.items():
            fresh = {str(row.pk): viewset.serializer_class(row).data for row in viewset.queryset.all()}
            fields = viewset.serializer_class.Meta.fields
            records = self.replicas[name].records
            held = {str(key): {field: record[field] for field in fields} for key, record in records.items()}
            assert held == fresh, name
        assert sum(replica.resyncs for replica in self.replicas.values()) == resyncs
