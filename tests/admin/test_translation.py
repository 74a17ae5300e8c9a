"""In a language that brackets whatever it is asked to translate, only data is left outside."""

import re

import pytest
from django.utils.html import strip_tags
from django.utils.translation.trans_real import DjangoTranslation

from django_fieldspace import state
from django_fieldspace.admin.feeds import FeedOverview
from django_fieldspace.admin.state import StateSectionAdmin
from django_fieldspace.models.state import StateSection
from django_fieldspace.models.tables import Clock
from tests.admin.sites import form_of, page_of, synced
from tests.testapp.models import Doc

pytestmark = pytest.mark.django_db(databases=["default", "other"])


@pytest.fixture(autouse=True)
def brackets(monkeypatch, serve):
    monkeypatch.setattr(DjangoTranslation, "gettext", lambda self, text: f"⟦{text}⟧")
    monkeypatch.setattr(DjangoTranslation, "ngettext", lambda self, one, many, count: f"⟦{many}⟧")
    serve({Clock: FeedOverview, StateSection: StateSectionAdmin, Doc: synced(fields=["owner"])})


def untranslated(page):
    assert page.status_code == 200
    content = page.text.partition('id="content"')[2].partition(">")[2].partition("</main>")[0]
    text = strip_tags(re.sub(r"<(time|textarea|script).*?</\1>", "", content, flags=re.S))
    assert "⟦" in text
    while (outside := re.sub("⟦[^⟦⟧]*⟧", " ", text)) != text:
        text = outside
    return set(re.findall(r"[a-z]+", text.lower()))


def test_feeds(root):
    page = root.get(page_of(Clock))
    data = [f"{row.name} {row.app} {status.database}" for status, row in page.context["rows"]]
    data += [f"{found.id} {found.message} {found.hint}" for found in page.context["findings"]]
    assert untranslated(page) <= set(re.findall("[a-z]+", " ".join(data).lower()))
    for action in ("purge/", "purge/?days=0", "resync/"):
        assert untranslated(root.get(f"{page_of(Clock)}testapp.doc/{action}")) == set()


def test_record_with_sharing_live_and_deleted(root):
    doc = Doc.objects.create(pk="1", owner=root.user)
    doc.grant("read", "system.Everyone")
    assert untranslated(root.get(form_of(doc))) == {"doc", "object", "owner", "root"}
    doc.delete()
    assert untranslated(root.get(form_of(doc))) == {"doc", "object", "owner", "root"}


def test_state(root):
    state.replace("queue", {})
    assert untranslated(root.post(form_of(StateSection.objects.get()), {"value": "{"})) == {"queue"}
    assert untranslated(root.post(f"{page_of(StateSection)}add/", {"name": "ws", "value": "1", "owner": "x"})) == set()
