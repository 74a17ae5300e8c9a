"""What ``/api/docs`` says before its operations, and the order of their groups."""

INTRODUCTION = """
Each collection below is a Django model that clients can query, edit, sync and watch.

- **Log in** with *Authorize*, under `basicAuth`, as `demo` with the password `fieldspace`.
  The videos need no login.
- **Read and write.** A record is sent and received as `{"data": {...}}`.
  A failure is `{"error": {"code", "message", "details"}}`.
- **Ask what has changed.** A list's `ETag` marks how far you have read. Send it back as `_since`
  to get only the changes, where `"deleted": true` marks a record to drop.
- **Watch.** `<collection>/stream` sends the same changes as they happen. It never ends, so try it
  with `curl -N` and not on this page.

After the collections come the endpoints that span them, and then other protocols.
"""

GROUPS = {
    "videos": "A public collection. Staff can write.",
    "articles": "A reading list. Each user has their own.",
    "teams": "The teams that you belong to.",
    "projects": "Your teams' projects.",
    "tasks": "The tasks of those projects, with attachments.",
    "comments": "The comments on those tasks.",
    "labels": "The labels that tasks can have.",
    "sync": "The changes of several collections, under one cursor.",
    "batch": "Several requests in one, which can be all or nothing.",
    "ticket": "Opens a stream from a browser, which cannot send it a token.",
    "health": "For load balancers.",
    "manifest": "FieldSpace, a protocol for live data: the list of what this site offers.",
    "state": "FieldSpace: what the player is doing, and its queue.",
    "actions": "FieldSpace: the player's controls.",
    "kinto": "The same collections, for clients of the Kinto JSON store, such as kinto.js.",
    "gpodder": "The sync protocol of podcast apps such as AntennaPod.",
    "icar": "ICAR's standard for exchanging livestock data between farm systems.",
}
TAGS = [{"name": name, "description": text} for name, text in GROUPS.items()]
