"""Finding the credentials in config, so that the admin server shows none.

Config does not mark them, so names decide: that of a field, of a setting, or of the header that a value is
added to or compared with. Nothing here recurses, because matchers nest deeply.
"""

import base64
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from filters.core.reading.discretion import REDACTED, URL_PASSWORD

_SECRET_NAME = re.compile(
    r"secret|token|passw|credential|authorization|cookie|signature|(private|api|json|access)[-_]?key"
    r"|(^|[-_])(auth|jwt)$",
    re.IGNORECASE,
)
# Field names here are as `_plain` gives them.
_SECRET_MESSAGES = ("privatekey", "password", "pkcs12", "genericsecret", "sessionticketkeys", "localjwks")
# These hold whatever the operator likes, in any shape.
_FREE_FORM = ("metadata", "filtermetadata", "staticlayer", "layer", "contextextensions", "jsonformat")
_SECRET_SETTING = re.compile(r"(^|[-_.])(pass|pwd|pin|psk|bearer|keys)$|passphrase|[-_]key$", re.IGNORECASE)
_METADATA_LISTS = ("initialmetadata", "grpcinitialmetadata")
_VALUES = ("value", "rawvalue")
_TESTS = tuple(
    f"{kind}match" for kind in ("string", "value", "exact", "prefix", "suffix", "contains", "saferegex")
)
_MAPS = ("exactmatchmap", "prefixmatchmap")
_CEL_TEXTS = ("celexprstring", "denyif")
_CEL_LOGIC = ("_&&_", "_||_", "!_")

_CEL_STRING = r"""'''.*?'''|\"\"\".*?\"\"\"|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_CEL_CLAUSE = re.compile(rf"(?:{_CEL_STRING}|[^&|])+", re.DOTALL)
# A key that is looked up, or else some other string, or else a field.
_CEL_PART = re.compile(
    rf"""(?:(?<=[\w\])])\[\s*(?=['"])|(?=['"][\w:-]+['"]\s+in\s+\w))(?P<key>['"][\w:-]+['"])"""
    rf"|(?P<string>{_CEL_STRING})|\.(?P<field>\w+)",
    re.DOTALL,
)
_OPERATOR = re.compile(r"%[A-Z][A-Z0-9_]*(?:\([^)]*\))?(?::\d+)?%")
_ENVIRONMENT = re.compile(r"%ENVIRONMENT\(([^)]*)\)")

_Object = dict[str, Any]


def redact(document: _Object) -> set[str]:
    """Changes config in its JSON form. Returns the hidden texts that a description of a rule could quote."""
    objects = list(_objects(document))
    # A rate limit's descriptor holds a header's value under another name.
    aliases = {
        fields["descriptorkey"]
        for fields in map(_fields, objects)
        if is_secret_name(fields.get("headername")) and isinstance(fields.get("descriptorkey"), str)
    }
    found: set[str] = set()
    for node in objects:
        _hide_in_rule(node, aliases, found)
    for node in objects:
        _hide_in_settings(node, found)
    return found - {REDACTED, ""}


def _hide_in_rule(node: _Object, aliases: set[str], found: set[str]) -> None:
    fields = _fields(node)
    header = fields.get("key") or fields.get("name")
    if "input" in fields:
        header = _fields(_fields(fields["input"]).get("typedconfig")).get("headername")
    is_secret = isinstance(header, str) and (is_secret_name(header) or header in aliases)
    for key, value in node.items():
        name = _plain(key)
        if name in _VALUES and isinstance(value, str):
            text = _from_base64(value) if name == "rawvalue" else value
            found.update(os.environ.get(variable, "") for variable in _ENVIRONMENT.findall(text))
            if is_secret:
                found.update(part.replace("%%", "%").strip() for part in _OPERATOR.split(text))
                node[key] = REDACTED
        elif is_secret and name in _TESTS:
            found.update(_hide(node, key))
        elif is_secret and name in _MAPS and isinstance(entries := _fields(value).get("map"), dict):
            found.update(entries)
            value["map"] = {f"{REDACTED} {at}": entry for at, entry in enumerate(entries.values(), 1)}
        elif name in _CEL_TEXTS and isinstance(value, str):
            node[key] = _CEL_CLAUSE.sub(lambda clause: _hide_in_cel_text(clause[0], found), value)
        elif name == "callexpr" and _fields(value).get("function") not in _CEL_LOGIC:
            _hide_in_cel_tree(node, found)


def _hide_in_cel_text(clause: str, found: set[str]) -> str:
    """Hides every string of a comparison that reads a credential, but for the keys that it looks up."""
    if not any(
        is_secret_name((part["key"] or part["field"] or "").strip("'\""))
        for part in _CEL_PART.finditer(clause)
    ):
        return clause

    def hidden(part: re.Match[str]) -> str:
        if part["string"] is None:
            return part[0]
        found.add(part["string"].strip(part["string"][0]))
        return f"'{REDACTED}'"

    return _CEL_PART.sub(hidden, clause)


def _hide_in_cel_tree(comparison: _Object, found: set[str]) -> None:
    """As `_hide_in_cel_text`, for an `Expr`."""
    nodes = [_fields(node) for node in _objects(comparison)]
    names = [node.get("field") for node in nodes]
    for node in nodes:
        if isinstance(operands := node.get("args"), list) and len(operands) == 2:
            left, right = map(_fields, operands)
            if node.get("function") == "_[_]":
                names.append(_fields(right.get("constexpr")).get("stringvalue"))
            elif node.get("function") == "@in" and "selectexpr" in right:
                names.append(_fields(left.get("constexpr")).get("stringvalue"))
    if any(map(is_secret_name, names)):
        for constant in (node["constexpr"] for node in nodes if isinstance(node.get("constexpr"), dict)):
            for key, value in constant.items():
                if _plain(key) in ("stringvalue", "bytesvalue") and value not in names:
                    found.update(_hide(constant, key))


def _hide_in_settings(node: _Object, found: set[str]) -> None:
    for key, value in node.items():
        name = _plain(key)
        if name == "users" and _is_data_source(value):
            _hide(node, key)  # password digests
        elif name == "credentials" and isinstance(value, list):
            for entry in (each for each in value if isinstance(each, dict) and "key" in each):
                found.update(_hide(entry, "key"))
        elif name in _SECRET_MESSAGES or (is_secret_name(key) and isinstance(value, str)):
            _hide(node, key)
        elif isinstance(value, str) and _holds_private_key(name, value):
            node[key] = REDACTED
        elif name in _FREE_FORM and isinstance(value, dict):
            _hide_in_free_form(value)
        elif name in _METADATA_LISTS:
            for entry in _objects(value):
                found.update(str(entry[field]) for field in entry if _plain(field) in _VALUES)
                entry.update({field: REDACTED for field in entry if _plain(field) in _VALUES})
        elif key == "value" and "@type" in node and isinstance(value, str):
            node[key] = REDACTED  # the bytes of an `Any` that could not be opened
        elif key == "value" and "type_url" in node:
            _hide_in_python_filter(node)
        elif isinstance(value, str):
            node[key] = URL_PASSWORD.sub(rf"\1{REDACTED}", value)
        elif isinstance(value, list):
            for at, item in enumerate(value):
                if isinstance(item, str):
                    is_key = _holds_private_key(name, item)
                    value[at] = REDACTED if is_key else URL_PASSWORD.sub(rf"\1{REDACTED}", item)


def _is_data_source(node: object) -> bool:
    return not _fields(node).keys().isdisjoint(("inlinestring", "inlinebytes"))


def _holds_private_key(field: str, text: str) -> bool:
    """As a certificate chain does that is given together with its key."""
    return "PRIVATE KEY-----" in (_from_base64(text) if field == "inlinebytes" else text)


def _hide_in_free_form(root: object) -> None:
    for settings in list(_objects(root)):
        for key in settings:
            if is_secret_name(key) or _SECRET_SETTING.search(key):
                settings[key] = REDACTED


def _hide_in_python_filter(typed_struct: _Object) -> None:
    """Its settings can hold credentials in any shape, such as a list or a table."""
    if str(typed_struct["type_url"]).rpartition("/")[2].startswith(("envoy.", "matchgate.")):
        return
    for settings in list(_objects(typed_struct["value"])):
        for key, value in settings.items():
            if is_secret_name(key) and isinstance(value, dict | list):
                settings[key] = REDACTED


def _hide(holder: _Object, key: str) -> list[str]:
    """Replaces every text under `key`, and returns them."""
    texts = []
    pending: list[tuple[Any, Any]] = [(holder, key)]
    while pending:
        parent, place = pending.pop()
        value = parent[place]
        if isinstance(value, dict | list):
            pending += ((value, inner) for inner in (value if isinstance(value, dict) else range(len(value))))
        elif isinstance(value, str) and place not in ("filename", "@type"):
            texts.append(value)
            parent[place] = REDACTED
    return texts


def _objects(root: object) -> Iterator[_Object]:
    pending = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            yield node
            pending += node.values()
        elif isinstance(node, list):
            pending += node


def _fields(node: object) -> _Object:
    return {_plain(key): value for key, value in node.items()} if isinstance(node, dict) else {}


def _plain(field: str) -> str:
    """Inside a `TypedStruct`, a field may be in snake case or in camel case."""
    return field.replace("_", "").lower()


def is_secret_name(name: object) -> bool:
    return isinstance(name, str) and _SECRET_NAME.search(name) is not None


def _from_base64(text: str) -> str:
    with suppress(ValueError):
        return base64.b64decode(text).decode(errors="replace")
    return text
