from rest_framework.test import APIClient

from django_fieldspace import state
from django_fieldspace.testing import Replica
from tests.production.unusual.models import Entry, Member

members = [Member.objects.create(email=f"{name}@example.com") for name in ("ann", "bob")]
ann, bob = clients = [APIClient(), APIClient()]
for client, member in zip(clients, members, strict=True):
    client.force_authenticate(member)
replicas = [Replica(client, "/api/entries", {"version": "1"}) for client in clients]

body = {"data": {"due": "2026-01-21T12:30:00"}, "permissions": {"read": [f"user:{members[1].pk}"]}}
calls = [
    {"method": "POST", "path": "/entries", "body": given} for given in (body, {"data": {}}, {"data": body["data"]})
]
responses = ann.post("/api/batch", {"requests": calls}, format="json").json()["responses"]
assert [response["status"] for response in responses] == [201, 400, 201]
assert [len(replica.poll()) for replica in replicas] == [2, 1]
assert ann.get("/api/entries?due=2026-01-21T10:30:00Z").json()["meta"]["total"] == 2
assert APIClient().get("/api/entries").json()["error"]["code"] == "unauthorized"

Entry.objects.update(author=members[1])
state.update("playback", {"at": 1}, members[1])
for replica in replicas:
    replica.assert_exact()
assert [len(replica.records) for replica in replicas] == [0, 2]
assert [client.get("/api/state").json()["state"] for client in clients] == [{}, {"playback": {"at": 1}}]

Entry.objects.filter(pk=1).update(reviewer=members[0])
assert [record["id"] for record in replicas[0].poll()] == ["1"]
assert [ann.get(f"/api/entries/{key}").status_code for key in (1, 2)] == [200, 404]
print("exact")
