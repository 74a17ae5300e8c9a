import pytest
from django.contrib.auth.models import Group
from django.db import transaction

from django_fieldspace.feed import Audience, Feed
from tests.paths.models import Digest, Project, Task
from tests.support.stamping import MODES, stamping


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("stamps_on", MODES)
def test_record_follows_its_path_and_its_dependency_in_one_transaction(stamps_on, ann):
    with stamping(stamps_on, Digest, Project, Task):
        teams = [Group.objects.create(name=name) for name in "ab"]
        Digest.objects.create(task=Task.objects.create(project=Project.objects.create(team=teams[0])))
        feeds = [Feed(Digest, Audience([team])) for team in teams]

        def deletions_after(**values):
            cursors = [feed.changes().cursor for feed in feeds]
            with transaction.atomic():
                Project.objects.update(**values)
            pages = [feed.changes(cursor) for feed, cursor in zip(feeds, cursors, strict=True)]
            return [[change.deleted for change in page.changes] for page in pages]

        assert deletions_after(lead=ann.user) == [[False], []]
        assert deletions_after(lead=None, team=teams[1]) == [[True], [False]]
        assert deletions_after(team=teams[0]) == [[False], [True]]
        assert deletions_after(lead=None) == [[], []]
