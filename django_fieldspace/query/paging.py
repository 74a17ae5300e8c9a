"""The paging grammar: by number, by offset, or by keyset."""

from __future__ import annotations

import enum
import re
from dataclasses import dataclass

from django_fieldspace.conf import get_settings
from django_fieldspace.query.parameters import Parameters, QueryError, shorten


class Style(enum.Enum):
    NUMBER = ("page", "per_page")
    OFFSET = ("offset", "limit")
    KEYSET = ("_token", "_limit")


@dataclass(frozen=True)
class Paging:
    style: Style
    size: int
    offset: int = 0
    token: str | None = None
    #: What to call the token in the next page's URL, to go with this request's size parameter.
    token_name: str = "_token"

    @property
    def page(self) -> int:
        return self.offset // self.size + 1


def parse_paging(parameters: Parameters, default_size: int, default_style: Style) -> Paging:
    settings = get_settings()
    start, start_text = parameters.one_of("page", "offset", "cursor", "_token") or ("", "")
    size_name, size_text = parameters.one_of("per_page", "limit", "_limit") or ("", "")
    styles = [style for style in Style if start in style.value or size_name in style.value]
    if start == "cursor":
        styles = [Style.KEYSET]
    if len(styles) > 1:
        raise QueryError(
            size_name,
            f"it cannot be combined with {start!r}. "
            "Use page with per_page, offset with limit, _token with _limit, "
            "or cursor with any size.",
        )
    style = styles[0] if styles else default_style
    size = _count(size_name, size_text, 1) if size_name else default_size
    largest = settings.MAX_PER_PAGE if size_name == "per_page" else settings.MAX_LIMIT
    size = min(size, largest)
    token_name = "_token"
    if start == "cursor" or size_name in ("per_page", "limit"):
        token_name = "cursor"
    if start == "page":
        page = _count(start, start_text, 1)
        return Paging(style, size, offset=(page - 1) * size, token_name=token_name)
    if start == "offset":
        return Paging(style, size, offset=_count(start, start_text, 0), token_name=token_name)
    return Paging(style, size, token=start_text or None, token_name=token_name)


def _count(name: str, text: str, least: int) -> int:
    if not re.fullmatch(r"\d{1,100}", text.strip(), re.ASCII) or int(text) < least:
        raise QueryError(name, f"{shorten(text)!r} is not a whole number of {least} or more.")
    return int(text)
