"""JSON from clients: decoding, comparing and merging it, and refusing what cannot be stored."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from django_fieldspace.conf import get_settings
from django_fieldspace.models import garbage

UNSTORABLE = re.compile("[\0\ud800-\udfff]")

#: What these count for against ``MAX_JSON_VALUES``, in step with the memory that they take.
CONTAINER_WEIGHT = 3
NEW_KEY_WEIGHT = 3
#: Values are counted in pieces of this many characters, so that counting takes little memory.
PIECE = 256 * 1024
#: Bytes. From here on, a garbage collection costs little beside the parsing.
LARGE = 1024 * 1024


class ValueLimit(NamedTuple):
    """The most values in a document, and the name of the setting that says so."""

    values: int
    setting: str = "MAX_JSON_VALUES"


class DocumentError(ValueError):
    """The message goes on from the name of what was read."""


class MalformedDocument(DocumentError):
    pass


class OversizedDocument(DocumentError):
    def __init__(self, limit: ValueLimit) -> None:
        super().__init__(f"holds more values than the limit of {limit.values} ({limit.setting}).")
        self.limit = limit.values


def decode(raw: bytes, charset: str | None = None) -> str:
    """Return a body as text.

    A byte-order mark, or the zeros of UTF-16 and UTF-32, outweigh a declared charset.
    """
    detected = json.detect_encoding(raw)
    encoding = charset if charset and detected == "utf-8" else detected
    try:
        return raw.decode(encoding)
    except UnicodeError as error:
        raise MalformedDocument(f"is not valid {encoding} text ({error}).") from error


def collect_garbage_before(size: int) -> None:
    """Call this before reading a body. DRF leaves earlier ones in cycles, where they pile up."""
    if size > LARGE:
        garbage.collect()


def loads(text: str, limit: ValueLimit | None = None) -> Any:
    check_size(text, limit)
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


def check_size(text: str, limit: ValueLimit | None = None) -> None:
    """Refuse text whose values would take too much memory: parsed, ``{},`` grows 24 times."""
    limit = limit or ValueLimit(get_settings().MAX_JSON_VALUES)
    if len(text) * max(CONTAINER_WEIGHT, NEW_KEY_WEIGHT) <= limit.values:
        return
    total = 0
    for parts in _split_at_quotes(text):
        gaps = parts[0::2]
        strings = parts[1::2]
        # The parser keeps one copy of a key, however often it comes.
        keys = {string for string, gap in zip(strings, gaps[1:], strict=False) if ":" in gap}
        structure = "".join(gaps)
        # Those that are never closed end at the limit on depth.
        containers = structure.count("]") + structure.count("}")
        total += structure.count(",") + containers * CONTAINER_WEIGHT + len(keys) * NEW_KEY_WEIGHT
        if total > limit.values:
            raise OversizedDocument(limit)


def _split_at_quotes(text: str) -> Iterator[list[str]]:
    """Yield, for each piece of the text, what is outside and inside its strings, in turns."""
    carried = ""
    for start in range(0, len(text), PIECE):
        piece = carried + text[start : start + PIECE]
        # Each escape gets a placeholder of its own, so that different keys stay different.
        piece = piece.replace("\\\\", "\0").replace('\\"', "\1")
        parts = piece.split('"')
        ends_in_string = len(parts) % 2 == 0
        carried = '"' if ends_in_string else ""
        if piece.endswith("\\"):
            carried += "\\"
        yield parts


def check(document: Any, *, strings: bool = True) -> None:
    level = [document]
    kinds = (dict, list, str) if strings else (dict, list)
    for _ in range(get_settings().MAX_JSON_DEPTH + 1):
        below: list[Any] = []
        containers = False
        for node in level:
            if isinstance(node, str):
                _check_text(node)
            elif isinstance(node, list):
                containers = True
                below += [item for item in node if isinstance(item, kinds)]
            elif isinstance(node, dict):
                containers = True
                below += [item for item in node.values() if isinstance(item, kinds)]
                if strings:
                    _check_text("".join(node))
        if not containers:
            return
        level = below
    raise _too_deep()


def same(left: Any, right: Any) -> bool:
    """Whether two values are equal as JSON has it: ``true`` is not ``1``."""
    if isinstance(left, dict) and isinstance(right, dict):
        if left.keys() != right.keys():
            return False
        return all(same(value, right[key]) for key, value in left.items())
    if isinstance(left, list | tuple) and isinstance(right, list | tuple):
        return len(left) == len(right) and all(map(same, left, right))
    return isinstance(left, bool) == isinstance(right, bool) and bool(left == right)


def merged(target: Any, patch: Any) -> Any:
    """Return the result of a JSON Merge Patch (RFC 7396). Neither argument is changed."""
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
    """Return the JSON Merge Patch that turns one object into another."""
    patch: dict[str, Any] = dict.fromkeys(key for key in old if key not in new)
    for key, value in new.items():
        if key in old and same(old[key], value):
            continue
        if isinstance(old.get(key), dict) and isinstance(value, dict):
            patch[key] = difference(old[key], value)
        else:
            patch[key] = value
    return patch


def keys_of(*objects: Any) -> dict[str, Any]:
    """Return every key of the objects, at any depth, as nested objects with no values."""
    values_by_key: dict[str, list[Any]] = {}
    for item in objects:
        if isinstance(item, dict):
            for key, value in item.items():
                values_by_key.setdefault(key, []).append(value)
    return {key: keys_of(*values) for key, values in values_by_key.items()}


def count_keys(keys: dict[str, Any]) -> int:
    return sum(1 + count_keys(inner) for inner in keys.values())


def _check_text(text: str) -> None:
    found = UNSTORABLE.search(text)
    if found:
        kind = "a NUL character" if found[0] == "\0" else "half of a surrogate pair"
        near = ascii(text[max(found.start() - 20, 0) : found.end() + 20])
        raise DocumentError(f"holds {kind}, which cannot be stored, in {near}.")


def _too_deep() -> DocumentError:
    return DocumentError(
        f"is nested deeper than the limit of {get_settings().MAX_JSON_DEPTH} (MAX_JSON_DEPTH)."
    )


def _refuse_constant(name: str) -> NoReturn:
    raise MalformedDocument(f"is not valid JSON: {name} is not a JSON number.")


def _finite(text: str) -> float:
    value = float(text)
    if not math.isfinite(value):
        raise DocumentError(f"holds the number {text[:40]}, which is too large.")
    return value


_decoder = json.JSONDecoder(parse_constant=_refuse_constant, parse_float=_finite)
