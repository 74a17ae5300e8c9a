class Router:
    """Puts Remote in the second database, which holds nothing else of the test app."""

    def db_for_read(self, model, **hints):
        return "other" if model._meta.model_name == "remote" else None

    db_for_write = db_for_read

    def allow_migrate(self, db, app_label, model_name=None, **hints):
        if app_label == "testapp":
            return (db == "other") == (model_name == "remote")
        return None
