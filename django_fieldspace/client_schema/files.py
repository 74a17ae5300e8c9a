"""Writes the schema's module and its declarations, and tells whether they are up to date."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from django.core.management import CommandError

from django_fieldspace.client_schema.collections import Described
from django_fieldspace.client_schema.typescript import Member, block, literals
from django_fieldspace.query.filters import PREFIXES, SUFFIXES

#: The layout of the module, which the client checks.
FORMAT = 1
#: A module's suffix, and that of its declarations.
DECLARATION_SUFFIXES = {".js": ".d.ts", ".mjs": ".d.mts"}
HEADER = "// Written by `manage.py fieldspace schema`. Do not edit it."

MODULE = """\
{header}

export const schema = {schema};
"""
DECLARATIONS = """\
{header}

type Upload = Blob | {{ uri: string; name: string; type: string }};
type Prefix = {prefixes};
type Suffix = {suffixes};
type Filter<Field extends string> = Field | `${{Prefix}}_${{Field}}` | `${{Field}}_${{Suffix}}`;

export interface Collections {collections}

/** A collection's row. What is optional may be missing until the server has the record. */
export type RowOf<Name extends keyof Collections> = Readonly<Collections[Name]["row"]>;

export const schema: {{ readonly collections: object; readonly types?: Collections }};

export {{}};
"""


def render(output: Path, collections: Mapping[str, Described]) -> dict[Path, str]:
    """Return the text of each file."""
    if output.suffix not in DECLARATION_SUFFIXES:
        raise CommandError(f"--output must end in .js or .mjs, unlike {str(output)!r}.")
    shapes = {name: one.shape for name, one in collections.items() if one.shape}
    schema = _literal({"format": FORMAT, "collections": shapes}, levels=4)
    declarations = DECLARATIONS.format(
        header=HEADER,
        prefixes=" | ".join(literals(PREFIXES)),
        suffixes=" | ".join(literals(SUFFIXES)),
        collections=block(Member(name, one.types) for name, one in collections.items())[0],
    )
    return {
        output: MODULE.format(header=HEADER, schema=schema),
        output.with_suffix(DECLARATION_SUFFIXES[output.suffix]): declarations,
    }


def stale_among(files: Mapping[Path, str]) -> dict[Path, str]:
    """Return those that are missing or differ, other than in a BOM or their line endings."""
    return {path: text for path, text in files.items() if _read(path) != text}


def write(files: Mapping[Path, str]) -> None:
    """Write the files. None is replaced until all of the new ones are on the disk."""
    for path in files:
        present = _read(path)
        if present and HEADER not in present:
            raise CommandError(f"{path} was not written by this command. Move it, or delete it.")
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}") for path in files}
    try:
        for path, draft in drafts.items():
            draft.write_bytes(files[path].encode(errors="backslashreplace"))
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise CommandError(f"{path} cannot be written: {error.strerror}.") from error
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()


def _read(path: Path) -> str | None:
    try:
        return path.read_text("utf-8-sig", errors="replace")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise CommandError(f"{path} cannot be read: {error.strerror}.") from error


def _literal(value: Any, levels: int) -> str:
    """Return JSON with a line for each entry of the outer levels, so that its diffs can be read."""
    if not levels or not value or not isinstance(value, dict):
        return json.dumps(value)
    entries = [f"{json.dumps(name)}: {_literal(item, levels - 1)}" for name, item in value.items()]
    return "{\n  " + ",\n".join(entries).replace("\n", "\n  ") + "\n}"
