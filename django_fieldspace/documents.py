"""JSON from clients: decoding it, refusing what a database cannot store, comparing and merging it."""

import json
import math
import re
from typing import Any, NoReturn

from django_fieldspace.conf import get_settings

UNSTORABLE = re.compile("[\0\ud800-\udfff]")


class DocumentError(ValueError):
    """The message goes on from the name of what was read."""


class MalformedDocument(DocumentError):
    pass


def decode(raw: bytes, charset: str | None = None) -> str:
    """A byte-order mark, or the zeros of UTF-16 and UTF-32, count for more than a declared charset."""
    detected = json.detect_encoding(raw)
    encoding = charset if charset and detected == "utf-8" else detected
    try:
        return raw.decode(encoding)
    except UnicodeError as error:
        raise MalformedDocument(f"is not valid {encoding} text ({error}).") from error


def loads(text: str) -> Any:
    # The standard parser keeps integers of any size exact, where faster ones round them.
    try:
        document = _decoder.decode(text)
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError as error:
        raise MalformedDocument(f"is not valid JSON: {error}.") from error
    except DocumentError:
        raise
    except ValueError as error:
        raise DocumentError("holds a number with too many digits.") from error
    check(document, strings="\\u" in text or not text.isascii())
    return document


def check(document: Any, *, strings: bool = True) -> None:
    level, kinds = [document], (dict, list, str) if strings else (dict, list)
    for _ in range(get_settings().MAX_JSON_DEPTH + 1):
        below: list[Any] = []
        containers = False
        for node in level:
            if isinstance(node, str):
                _check_text(node)
            elif isinstance(node, dict | list):
                containers = True
                below += [
                    item for item in (node.values() if isinstance(node, dict) else node) if isinstance(item, kinds)
                ]
                if strings and isinstance(node, dict):
                    _check_text("".join(node))
        if not containers:
            return
        level = below
    raise _too_deep()


def same(left: Any, right: Any) -> bool:
    """Equality as JSON has it: ``true`` is not ``1``."""
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(same(value, right[key]) for key, value in left.items())
    if isinstance(left, list | tuple) and isinstance(right, list | tuple):
        return len(left) == len(right) and all(map(same, left, right))
    return isinstance(left, bool) == isinstance(right, bool) and bool(left == right)


def merged(target: Any, patch: Any) -> Any:
    """The result of a JSON Merge Patch (RFC 7396). Neither argument is changed."""
    if not isinstance(patch, dict):
        return patch
    result = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = merged(result.get(key), value)
    return result


def difference(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The JSON Merge Patch that turns one object into another."""
    patch: dict[str, Any] = dict.fromkeys(key for key in old if key not in new)
    for key, value in new.items():
        if key not in old or not same(old[key], value):
            both = isinstance(old.get(key), dict) and isinstance(value, dict)
            patch[key] = difference(old[key], value) if both else value
    return patch


def keys_of(*objects: Any) -> dict[str, Any]:
    """Every key that any of the objects has, at any depth, as nested objects with no values."""
    found = [item for item in objects if isinstance(item, dict)]
    return {key: keys_of(*(item.get(key) for item in found)) for key in {key: None for item in found for key in item}}


def count_keys(keys: dict[str, Any]) -> int:
    return sum(1 + count_keys(inner) for inner in keys.values())


def _check_text(text: str) -> None:
    if found := UNSTORABLE.search(text):
        kind = "a NUL character" if found[0] == "\0" else "half of a surrogate pair"
        near = ascii(text[max(found.start() - 20, 0) : found.end() + 20])
        raise DocumentError(f"holds {kind}, which cannot be stored, in {near}.")


def _too_deep() -> DocumentError:
    return DocumentError(f"is nested deeper than the limit of {get_settings().MAX_JSON_DEPTH} (MAX_JSON_DEPTH).")


def _refuse_constant(name: str) -> NoReturn:
    raise MalformedDocument(f"is not valid JSON: {name} is not a JSON number.")


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise DocumentError(f"holds the number {text[:40]}, which is too large.")
    return value


_decoder = json.JSONDecoder(parse_constant=_refuse_constant, parse_float=_finite)
