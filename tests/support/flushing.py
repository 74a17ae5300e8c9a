"""Keeps the flush after each transactional test cheap, and the order of test files free.

Django makes every permission and content type again after a flush, which would double the suite's time.
Here they are made again only when the next file begins. Within a file, transactional tests run last.
"""

import pytest
from django.apps import apps
from django.contrib.auth.management import create_permissions
from django.contrib.contenttypes.management import create_contenttypes
from django.core.signals import setting_changed
from django.db.models.signals import post_migrate

#: The aliases of the databases that may have lost their permissions and content types.
flushed = set()


def note_flush(using, **kwargs):
    apps.get_model("contenttypes.ContentType").objects.clear_cache()
    flushed.add(using)


def stop_making_permissions(**kwargs):
    post_migrate.disconnect(dispatch_uid="django.contrib.auth.management.create_permissions")
    post_migrate.disconnect(create_contenttypes)


@pytest.fixture(scope="session")
def django_db_setup(django_db_setup):
    stop_making_permissions()
    setting_changed.connect(stop_making_permissions)  # A change of INSTALLED_APPS connects them again.
    post_migrate.connect(note_flush, sender=apps.get_app_config("auth"))


@pytest.fixture(scope="module", autouse=True)
def permissions_and_content_types(django_db_blocker):
    with django_db_blocker.unblock():
        while flushed:
            using = flushed.pop()
            for app_config in apps.get_app_configs():
                create_permissions(app_config, verbosity=0, using=using)
