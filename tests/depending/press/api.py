from rest_framework import serializers
from taggit.serializers import TaggitSerializer, TagListSerializerField

from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.depending.press.models import Attachment, Bookmark, Post, Remark, Topic


def slugs(name):
    return serializers.SlugRelatedField(name, many=True, read_only=True)


class InOrder(serializers.ModelSerializer):
    """A database may give related rows in any order."""

    def to_representation(self, instance):
        record = super().to_representation(instance)
        return record | {name: sorted(value, key=repr) for name, value in record.items() if isinstance(value, list)}


class AttachmentSerializer(serializers.ModelSerializer):
    class Meta:
        model = Attachment
        fields = ["name", "details"]


class PostSerializer(InOrder):
    blog_name = serializers.CharField(source="blog.name", read_only=True, default=None)
    owner = serializers.CharField(source="blog.owner.username", read_only=True, default=None)
    topics = slugs("name")
    remarks = slugs("text")
    attachments = AttachmentSerializer(many=True, read_only=True)

    class Meta:
        model = Post
        fields = ["title", "blog_name", "owner", "topics", "remarks", "attachments"]


class TopicSerializer(InOrder):
    parent = serializers.SlugRelatedField("name", read_only=True)
    posts = slugs("title")

    class Meta:
        model = Topic
        fields = ["name", "parent", "posts"]


class RemarkSerializer(serializers.ModelSerializer):
    class Meta:
        model = Remark
        fields = ["text", "subject_title"]


class BookmarkSerializer(TaggitSerializer, InOrder):
    tags = TagListSerializerField(required=False)
    remarks = slugs("text")

    class Meta:
        model = Bookmark
        fields = ["title", "tags", "remarks"]


class Unfiltered(ResourceViewSet):
    filter_fields = []
    ordering_fields = []


class Posts(Unfiltered):
    queryset = Post.objects.exclude(blog__hidden=True)
    serializer_class = PostSerializer
    reveal_excluded_ids = True


class Topics(Unfiltered):
    queryset = Topic.objects.all()
    serializer_class = TopicSerializer


class Remarks(ResourceViewSet):
    queryset = Remark.objects.all()
    serializer_class = RemarkSerializer


class Bookmarks(Unfiltered):
    queryset = Bookmark.objects.all()
    serializer_class = BookmarkSerializer


VIEWSETS = {"posts": Posts, "topics": Topics, "remarks": Remarks, "bookmarks": Bookmarks}

router = FieldSpaceRouter()
for name, viewset in VIEWSETS.items():
    router.register(name, viewset, name)
urlpatterns = router.urls
