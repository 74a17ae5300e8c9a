"""What the tests run inside these projects. Each fails by an assertion."""

from django.apps import apps
from django.db import connection, transaction
from django.test import Client, TransactionTestCase, override_settings

from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.feed import Feed, status
from django_fieldspace.models.tables import Clock, Tombstone
from tests.support.consumers import event_source, on_event_loop


def assert_tracked(*labels):
    for model in map(apps.get_model, labels):
        cursor = Feed(model).changes().cursor
        row = model.objects.create()
        assert [change.id for change in Feed(model).changes(cursor).changes] == [row.pk]
        assert status(model).triggers == "ok"


def create_tenant(name):
    tenant = apps.get_model("customers.Customer")(schema_name=name)
    tenant.save(verbosity=0)
    return tenant


def tenants_without_synced_models():
    cursor = Feed(apps.get_model("notices.Notice")).changes().cursor
    with create_tenant("north"):
        notice = apps.get_model("notices.Notice").objects.create()
    assert [change.id for change in Feed(type(notice)).changes(cursor).changes] == [notice.pk]
    assert_tracked("notices.Notice")


def tenants_with_feeds_of_their_own():
    notices = apps.get_model("notices.Notice")
    cursor = Feed(notices).changes().cursor
    tenants = [create_tenant("north"), create_tenant("south")]
    shop = list(apps.get_app_config("shop").get_models())
    with transaction.atomic():
        notice = notices.objects.create()
        for count, tenant in enumerate(tenants, 1):
            with tenant:
                for model in shop:
                    model.objects.bulk_create(model() for _ in range(count))
        with tenants[0]:  # As a write through the API does.
            tracker_for("default").stamp_now(check_keys=True)
    for count, tenant in enumerate(tenants, 1):
        with tenant:
            for model in shop:
                changes = Feed(model).changes().changes
                assert len(changes) == count
                assert changes[-1].position == Clock.objects.get(model=model._meta.label_lower).head
            assert_tracked("shop.Order", "shop.Payment")
    tenants[0].delete(force_drop=True)
    connection.set_schema_to_public()
    assert [change.id for change in Feed(notices).changes(cursor).changes] == [notice.pk]
    assert_tracked("notices.Notice")


@override_settings(
    ALLOWED_HOSTS=["*"],
    MIDDLEWARE=["django_tenants.middleware.main.TenantMainMiddleware"],
    ROOT_URLCONF="tests.tracking.hosts.urls",
)
def tenants_behind_their_middleware():
    for name in ("public", "north", "south"):
        apps.get_model("customers.Domain").objects.create(domain=name, tenant=create_tenant(name))
    north, south = Client(headers={"host": "north"}), Client(headers={"host": "south"})
    assert north.post("/orders", {"data": {}}, "application/json").status_code == 201
    assert [len(client.get("/orders?_since=0").json()["data"]) for client in (north, south)] == [1, 0]

    @on_event_loop
    async def stream():
        async with event_source("/orders/stream", host="north") as orders:
            assert (orders.status, "Poll http://north/orders instead" in await orders.chunk()) == (400, True)
        async with event_source("/notices/stream", host="public") as notices:
            assert await notices.records() == []
            notice = await apps.get_model("notices.Notice").objects.acreate()
            assert [record["id"] for record in await notices.records()] == [str(notice.pk)]

    stream()


def one_event_for_each_write():
    for name in ("Contract", "Invoice"):
        row = apps.get_model("audited", name).objects.create(title="first")
        row.title = "second"
        row.save()
        events = list(row.events.order_by("pgh_id"))
        assert [(event.pgh_label, event.title) for event in events] == [("insert", "first"), ("update", "second")]
        assert_tracked(f"audited.{name}")
    assert events[-1].last_modified == row.last_modified


class SerializedRollback(TransactionTestCase):
    serialized_rollback = True

    def test_first(self):
        notices = apps.get_model("notices.Notice")
        assert (Feed(notices).changes().changes, Tombstone.objects.count()) == ([], 0)
        notices.objects.create()

    test_second = test_first
