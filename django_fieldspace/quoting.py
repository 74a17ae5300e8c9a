"""Names and labels in SQL that is written by hand."""


def literal(text: str) -> str:
    """Quote a label for a trigger's body, where values cannot be bound."""
    return "'" + text.replace("'", "''") + "'"


def quote(name: str) -> str:
    """Quote an identifier as Django does, which leaves a ``db_table`` that is already quoted."""
    return name if name.startswith('"') and name.endswith('"') else f'"{name}"'
