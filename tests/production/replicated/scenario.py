"""The replica stops following the primary, and later takes its place."""

import shutil

from django.contrib.auth.models import Group, User
from django.db import connections
from rest_framework.test import APIClient

from django_fieldspace.feed import Feed
from django_fieldspace.testing import Replica
from tests.support.servers import wait_until
from tests.testapp.models import Doc, Folder, Item, Tag, Task

primary = connections["default"]
standby = connections["replica"]


def ask(connection, sql, *values):
    with connection.cursor() as cursor:
        cursor.execute(sql, values)
        return cursor.fetchone()[0]


def freeze_replica():
    if primary.vendor == "sqlite":
        shutil.copy(primary.settings_dict["NAME"], standby.settings_dict["NAME"])
        return
    written = ask(primary, "SELECT pg_current_wal_lsn()")
    wait_until(lambda: ask(standby, "SELECT pg_last_wal_replay_lsn() >= %s", written))
    ask(standby, "SELECT pg_wal_replay_pause()")
    wait_until(lambda: ask(standby, "SELECT pg_get_wal_replay_pause_state()") == "paused")


ann, bob = (User.objects.create_user(name) for name in ("ann", "bob"))
client = APIClient()
client.force_authenticate(ann)
folder = Folder.objects.create(name="old")
items = [Item.objects.create(folder=folder) for _ in range(2)]
club = Group.objects.create(name="club")
Doc.objects.create(owner=bob, sync_permissions={"read": [f"group:{club.pk}"]})
Task.objects.create(team="club")
ann.groups.add(club)
copies = {name: Replica(client, f"/api/{name}") for name in ("items", "prefetched", "docs", "tasks")}
freeze_replica()
assert [len(copy.poll()) for copy in copies.values()] == [2, 2, 1, 1]

Folder.objects.update(name="new")
Tag.objects.create(code="t", label="Tides")
items[0].tags.add("t")
assert client.patch(f"/api/items/{items[1].pk}", {"data": {"tags": ["t"]}}, format="json").status_code == 200
ann.groups.clear()

current = {"tags": ["t"], "place": {"name": "new"}, "tag_count": 1, "labels": ["Tides"]}
records = [*copies["items"].poll(), client.get(f"/api/items/{items[0].pk}").json()["data"]]
assert [{name: record[name] for name in current} for record in records] == [current] * 3, records
assert [record["tags"] for record in copies["prefetched"].poll()] == [["t"], ["t"]]
changes = Feed(Item.objects.prefetch_related("tags")).changes().changes
assert [len(change.row.tags.all()) for change in changes] == [1, 1]
for name in ("docs", "tasks"):
    copies[name].poll()
    assert copies[name].records == {}
assert (Tag.objects.count(), ann.groups.count()) == (0, 1), "The project's own reads go to the lagging replica."

# A failover that loses all that the replica has yet to apply.
for connection in (primary, standby):
    connection.close()
primary.settings_dict.update(standby.settings_dict)
copies["items"].assert_exact()
assert copies["items"].resyncs == 1
assert [record["tags"] for record in copies["items"].records.values()] == [[], []]
print("exact")
