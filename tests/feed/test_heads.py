from django_fieldspace.feed import Audience, Feed
from django_fieldspace.feed.head import peek_at_heads
from tests.testapp.models import Doc, Note, Tag, Task


def test_one_statement_gives_the_heads_that_each_feed_would_read(ann, bob, django_assert_max_num_queries):
    Tag.objects.create(code="a")
    Task.objects.create(team="red")
    Task.objects.create(team="blue").delete()
    Note.objects.create(owner=bob.user)
    feeds = [
        Feed(Tag),
        Feed(Task, Audience(["red", "blue"])),
        Feed(Task, Audience([])),
        Feed(Note, Audience([bob.user])),
        Feed(Doc, Audience([ann.user], principals=["everyone"])),
    ]
    heads = [feed.head() for feed in feeds]
    with django_assert_max_num_queries(2):  # The other stamps the test's open transaction.
        assert peek_at_heads([feed.visibility for feed in feeds]) == heads


def test_peeking_leaves_a_new_reader_unremembered(db):
    feed = Feed(Task, Audience(["red"], reader="ann"))
    assert peek_at_heads([feed.visibility]) == [None]
    head = feed.head()
    assert peek_at_heads([feed.visibility]) == [head]


def test_a_cursor_is_current_until_the_head_moves(db):
    feed = Feed(Tag)
    Tag.objects.create(code="a")
    cursor = feed.cursor(feed.changes().cursor)
    assert feed.is_current(cursor, feed.head())
    Tag.objects.create(code="b")
    assert not feed.is_current(cursor, feed.head())
