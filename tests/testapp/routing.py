from contextvars import ContextVar

shard = ContextVar("shard", default="default")


class Router:
    """Puts Remote in the second database, and Sharded in both."""

    def db_for_read(self, model, **hints):
        return {"remote": "other", "sharded": shard.get()}.get(model._meta.model_name)

    db_for_write = db_for_read

    def allow_migrate(self, db, app_label, model_name=None, **hints):
        if app_label == "testapp":
            return model_name == "sharded" or (db == "other") == (model_name == "remote")
        if app_label in ("guards", "files"):  # Their models refer to testapp's.
            return db == "default"
        return None


def shard_middleware(get_response):
    def middleware(request):
        token = shard.set(request.headers.get("Shard", "default"))
        try:
            return get_response(request)
        finally:
            shard.reset(token)

    return middleware
