"""The example's collections."""

from rest_framework import permissions, serializers
from rest_framework.request import Request
from rest_framework.views import APIView

from django_fieldspace.viewsets import ResourceViewSet
from example_project.library.models import Article, Video


class StaffWrites(permissions.BasePermission):
    def has_permission(self, request: Request, view: APIView) -> bool:
        return request.method in permissions.SAFE_METHODS or request.user.is_staff


class VideoSerializer(serializers.ModelSerializer[Video]):
    class Meta:
        model = Video
        fields = ["id", "title", "url", "category", "duration", "featured", "published_at"]


class VideoViewSet(ResourceViewSet):
    queryset = Video.objects.all()
    serializer_class = VideoSerializer
    permission_classes = [StaffWrites]
    search_fields = ["title", "category"]


class ArticleSerializer(serializers.ModelSerializer[Article]):
    class Meta:
        model = Article
        fields = ["id", "title", "url", "unread", "rating", "extra", "added_on"]


class ArticleViewSet(ResourceViewSet):
    queryset = Article.objects.all()
    serializer_class = ArticleSerializer
    search_fields = ["title", "url"]
    allow_collection_delete = True
