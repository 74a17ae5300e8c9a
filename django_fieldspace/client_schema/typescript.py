"""Spells TypeScript's types. Names and texts from the project are always quoted or escaped."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass

#: The alternatives of a union.
Type = tuple[str, ...]

UNKNOWN = ("unknown",)
#: Stands for a parameter in a collection's prefix.
PARAMETER = "{}"


@dataclass(frozen=True)
class Member:
    name: str
    type: Type
    is_optional: bool = False
    comment: str = ""

    def __str__(self) -> str:
        mark = "?" if self.is_optional else ""
        return f"{_key(self.name)}{mark}: {' | '.join(self.type) or 'never'}"


def union(*kinds: Iterable[str]) -> Type:
    alternatives = tuple(dict.fromkeys(item for kind in kinds for item in kind))
    return UNKNOWN if "unknown" in alternatives else alternatives


def literals(texts: Iterable[str]) -> Type:
    return tuple(map(json.dumps, texts))


def array(item: Type) -> Type:
    """Rows are frozen, and so are the arrays in them."""
    return (f"ReadonlyArray<{' | '.join(item)}>",)


def inline(members: Iterable[Member]) -> Type:
    return (f"{{ {'; '.join(map(str, members))} }}",)


def block(members: Iterable[Member]) -> Type:
    """Return an object type with a line for each member, below its comment."""
    lines = []
    for member in members:
        comment = " ".join(member.comment.split()).replace("*/", "*\\/")
        if comment:
            lines.append(f"/** {comment} */")
        lines += f"{member};".split("\n")
    return ("".join(["{\n", *(f"  {line}\n" for line in lines), "}"]),)


def template(text: str) -> str:
    """Return the type of the strings that are this text with anything for each parameter."""
    parts = (json.dumps(part)[1:-1] for part in text.split(PARAMETER))
    return "`" + "${string}".join(re.sub("[`$]", r"\\\g<0>", part) for part in parts) + "`"


def _key(name: str) -> str:
    if PARAMETER in name:
        return f"[name: {template(name)}]"
    return name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else json.dumps(name)
