"""The API of the schema that shows related data, and each user's records as the ORM's own joins give them."""

from django.db.models import F
from rest_framework import serializers

from django_fieldspace.viewsets import ResourceViewSet
from tests.paths.api import TeamViewSet, viewset_for
from tests.paths.models import Alarm, Board, Card, Reply, Sticker


def related_text(source):
    return serializers.CharField(source=source, read_only=True, allow_null=True)


class BoardSerializer(serializers.ModelSerializer):
    team_name = related_text("team.name")
    cards = serializers.SerializerMethodField()

    class Meta:
        model = Board
        fields = ["name", "team", "lead", "team_name", "cards"]

    def get_cards(self, board):
        return sorted(card.pk for card in board.cards.all())


class CardSerializer(serializers.ModelSerializer):
    board_name = related_text("board.name")
    sticker_names = serializers.SerializerMethodField()

    class Meta:
        model = Card
        fields = ["name", "board", "board_name", "sticker_names"]

    def get_sticker_names(self, card):
        return sorted(sticker.name for sticker in card.stickers.all())


class ReplySerializer(serializers.ModelSerializer):
    author_name = related_text("author.username")
    board_name = related_text("card.board.name")

    class Meta:
        model = Reply
        fields = ["card", "author_name", "board_name"]


class Boards(TeamViewSet):
    queryset = Board.objects.all()
    serializer_class = BoardSerializer


class Cards(TeamViewSet):
    queryset = Card.objects.all()
    serializer_class = CardSerializer


class Replies(TeamViewSet):
    queryset = Reply.objects.all()
    serializer_class = ReplySerializer


VIEWSETS = {"boards": Boards, "cards": Cards, "replies": Replies, "alarms": viewset_for(Alarm, ResourceViewSet)}


def joined(name, user):
    """By id. This reads neither the column that triggers keep, nor the index of grants."""
    rows = {"boards": boards, "cards": cards, "replies": replies, "alarms": alarms}[name](user)
    return {str(row["id"]): {**row, "id": str(row["id"])} for row in rows}


def boards(user):
    rows = Board.objects.filter(team__user=user)
    for row in rows.values("id", "last_modified", "name", "team", "lead", team_name=F("team__name")):
        yield {**row, "cards": sorted(Card.objects.filter(board=row["id"]).values_list("pk", flat=True))}


def cards(user):
    rows = visible(Card, user)
    for row in rows.values("id", "last_modified", "name", "board", board_name=F("board__name")):
        yield {**row, "sticker_names": sorted(Sticker.objects.filter(cards=row["id"]).values_list("name", flat=True))}


def replies(user):
    names = {"author_name": F("author__username"), "board_name": F("card__board__name")}
    return visible(Reply, user).values("id", "last_modified", "card", **names)


def alarms(user):
    return Alarm.objects.filter(card__board__lead=user).values("id", "last_modified", "card")


def visible(model, user):
    teams = set(user.groups.values_list("pk", flat=True))
    principals = {f"user:{user.pk}", *(f"group:{team}" for team in teams)}
    keys = []
    for key, team, permissions in model.objects.values_list("pk", model.sync_scope, "sync_permissions"):
        if team in teams or any(principals & set(listed) for listed in permissions.values()):
            keys.append(key)
    return model.objects.filter(pk__in=keys)
