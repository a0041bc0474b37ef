"""Which methods of the schema no entry covers."""

from config.short.document import ShortDocument


def uncovered_methods(document: ShortDocument) -> list[str]:
    """An entry covers the methods that its `method` matches, and without that key all of them."""
    if document.protos is None:
        return []
    patterns = [pattern for rule in document.rules for pattern in rule.entry.method or ("*",)]
    covered = set(document.protos.matching(patterns))
    return [method for method in document.protos.schema.inputs if method not in covered]
