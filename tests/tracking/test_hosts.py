"""`migrate` in a database that others use too, with the real packages."""

import os

import pytest

from tests.support.servers import ROOT, manage

pytestmark = pytest.mark.slow

postgresql = pytest.mark.postgresql


@pytest.fixture
def project(database_url, tmp_path):
    """Makes a project's migrations, and returns a function that runs its commands."""
    (tmp_path / "made").mkdir()
    (tmp_path / "made" / "__init__.py").touch()

    def project(apps, **environment):
        environment |= {
            "APPS": apps,
            "DJANGO_SETTINGS_MODULE": "tests.tracking.hosts.settings",
            "PYTHONPATH": os.pathsep.join([str(ROOT), str(tmp_path)]),
        }

        def run(*arguments, **options):
            return manage(database_url, *arguments, **environment | options)

        names = f"{apps} {environment.get('TENANT_APPS', '')}".split()
        run("makemigrations", *{"audited", "customers", "notices", "shop"}.intersection(names))
        return run

    return project


def play(run, call, **options):
    return run("shell", "-v", "0", "-c", f"from tests.tracking.hosts import scenarios; scenarios.{call}", **options)


def test_another_projects_migrate_leaves_our_triggers(project):
    shop = project("django_fieldspace shop")
    shop("migrate")
    notices = project("django_fieldspace notices")
    notices("migrate")
    play(shop, "assert_tracked('shop.Order', 'shop.Payment')")
    shop("migrate", "shop", "zero")
    play(notices, "assert_tracked('notices.Notice')")


@postgresql
def test_migration_that_switches_modes_costs_clients_nothing(project, tmp_path):
    def clock(run):
        query = "from django_fieldspace.models.tables import Clock; print(Clock.objects.values().get(pk='shop.order'))"
        return run("shell", "-v", "0", "-c", query).stdout

    before = project("django_fieldspace shop")
    before("migrate")
    play(before, "assert_tracked('shop.Order')")
    stood = clock(before)
    after = project("django_fieldspace shop", ORDER_STAMPING="write")
    [made] = (tmp_path / "made" / "shop").glob("0002*.py")
    assert "stamping='write'" in made.read_text().replace('"', "'")
    after("migrate")
    assert clock(after) == stood
    play(after, "assert_tracked('shop.Order')")


@postgresql
@pytest.mark.parametrize(
    ("tenant_apps", "scenario"),
    [
        ("django.contrib.sessions", "tenants_without_synced_models"),
        ("django_fieldspace shop", "tenants_with_feeds_of_their_own"),
        ("django_fieldspace shop", "tenants_behind_their_middleware"),
    ],
)
def test_django_tenants(project, tenant_apps, scenario):
    run = project("django_fieldspace customers notices", TENANT_APPS=tenant_apps)
    run("migrate_schemas", "--shared")
    play(run, f"{scenario}()")
    run("migrate_schemas")
    play(run, "assert_tracked('notices.Notice')")


@postgresql
def test_tenant_with_synced_models_and_no_clocks_is_refused(project):
    run = project("django_fieldspace customers", TENANT_APPS="shop")
    run("migrate_schemas", "--shared")
    assert "add the app to TENANT_APPS" in play(run, "create_tenant('north')", check=False).stderr


@postgresql
def test_django_pghistory(project):
    run = project("django_fieldspace pgtrigger pghistory audited")
    run("migrate")
    play(run, "one_event_for_each_write()")
    warnings = run("check", "--database", "default").stderr
    assert [line.split(":")[0] for line in warnings.splitlines() if "(fieldspace." in line] == ["audited.Draft"]


@pytest.mark.sqlite
def test_serialized_rollback_starts_each_test_with_a_clean_feed(project):
    run = project("django_fieldspace notices")
    for seed in range(4):  # The seed decides the order in which a flush empties the tables.
        done = run("test", "tests.tracking.hosts.scenarios.SerializedRollback", PYTHONHASHSEED=str(seed))
        assert "Ran 2 tests" in done.stderr
