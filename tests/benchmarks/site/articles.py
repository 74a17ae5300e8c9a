"""One team-scoped model under three serializers, on our viewset and on DRF's."""

from rest_framework import pagination, serializers, viewsets

from django_fieldspace.viewsets import ResourceViewSet
from tests.benchmarks.site.models import FIELDS, Article, Tag


class Columns(serializers.ModelSerializer):
    class Meta:
        model = Article
        fields = ["id", "last_modified", "team", "created_at", *FIELDS]


class TagSerializer(serializers.ModelSerializer):
    class Meta:
        model = Tag
        fields = ["id", "name", "colour"]


class Relations(Columns):
    tags = TagSerializer(many=True, read_only=True)
    team_name = serializers.CharField(source="team.name", read_only=True)

    class Meta(Columns.Meta):
        fields = [*Columns.Meta.fields, "tags", "team_name"]


class Method(Columns):
    length = serializers.SerializerMethodField()

    class Meta(Columns.Meta):
        fields = [*Columns.Meta.fields, "length"]

    def get_length(self, article):
        return f"{article.duration // 60}:{article.duration % 60:02}"


class Cursor(pagination.CursorPagination):
    ordering = "-last_modified"
    page_size_query_param = "_limit"


class Ours(ResourceViewSet):
    def get_scopes(self):
        return self.request.user.team_set.values_list("pk", flat=True)


class Plain(viewsets.ModelViewSet):
    pagination_class = Cursor

    def get_queryset(self):
        return super().get_queryset().filter(team__in=self.request.user.team_set.all())


def register(ours, plain):
    rows = Article.objects.all()
    kinds = {
        "columns": (Columns, rows),
        "relations": (Relations, rows.select_related("team").prefetch_related("tags")),
        "method": (Method, rows),
    }
    for name, (serializer, queryset) in kinds.items():
        for router, base in ((ours, Ours), (plain, Plain)):
            viewset = type(base.__name__, (base,), {"queryset": queryset, "serializer_class": serializer})
            if serializer is Relations:  # Only reads are timed, and no tag or team changes.
                viewset.untracked_fields = ["tags", "team_name"]
            router.register(f"articles_{name}", viewset, name)
