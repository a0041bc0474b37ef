"""The live config as JSON, in the shape of Envoy's config dump and without its secrets."""

import re
from typing import Any

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap

from config.loading.dump import message_to_json
from config.resources import Key, Kind, Resource, Resources
from config.xds.kinds import APIS
from filters.errors import Where
from filters.typed import decode

REDACTED = "[redacted]"

# For each kind: its dump's type, the lists of static and of dynamic resources, and the field that holds one.
_SECTIONS = {
    Kind.CLUSTER: ("Clusters", "static_clusters", "dynamic_active_clusters", "cluster"),
    Kind.ENDPOINTS: ("Endpoints", "static_endpoint_configs", "dynamic_endpoint_configs", "endpoint_config"),
    Kind.LISTENER: ("Listeners", "static_listeners", "dynamic_listeners", "listener"),
    Kind.ROUTES: ("Routes", "static_route_configs", "dynamic_route_configs", "route_config"),
    Kind.SECRET: ("Secrets", "static_secrets", "dynamic_active_secrets", "secret"),
    Kind.EXTENSION: ("Ecds", "ecds_filters", "ecds_filters", "ecds_filter"),
}

# Names of fields, settings and headers whose text is taken to be a secret.
_SECRET_NAME = re.compile(
    r"secret|token|passw|credential|authorization|cookie|(private|api|json)[-_]?key", re.I
)
_SECRET_MESSAGES = {
    "private_key",
    "privateKey",
    "password",
    "pkcs12",
    "generic_secret",
    "session_ticket_keys",
}
_METADATA_LISTS = {"initial_metadata", "initialMetadata", "grpc_initial_metadata"}
_VALUE_FIELDS = ("value", "raw_value", "rawValue")


def config_dump(bootstrap: Any, resources: Resources, versions: dict[Key, str]) -> dict[str, Any]:
    # The static resources have sections of their own.
    outline = Bootstrap()
    for field, value in bootstrap.ListFields():
        if field.name in ("node", "dynamic_resources", "admin"):
            getattr(outline, field.name).CopyFrom(value)
    sections = [{"@type": _dump_type("Bootstrap"), "bootstrap": _redacted(message_to_json(outline))}]
    for kind, (title, static, dynamic, holder) in _SECTIONS.items():
        section: dict[str, Any] = {"@type": _dump_type(title)}
        for resource in (each for each in resources.values() if each.key.kind is kind):
            entry = _entry(resource, holder, versions.get(resource.key, ""))
            section.setdefault(static if resource.static else dynamic, []).append(entry)
        sections.append(section)
    return {"configs": sections}


def _dump_type(title: str) -> str:
    return f"type.googleapis.com/envoy.admin.v3.{title}ConfigDump"


def _entry(resource: Resource, holder: str, version: str) -> dict[str, Any]:
    kind, name = resource.key
    content = _redacted(message_to_json(decode(APIS[kind].message, resource.data, Where(resource.path))))
    entry: dict[str, Any] = {holder: {"@type": kind.type_url, **content}}
    if not resource.static:
        entry = {"version_info": version, **entry}
    if kind is Kind.LISTENER and not resource.static:
        return {"name": name, "active_state": entry}
    return {"name": name, **entry} if kind is Kind.SECRET else entry


def _redacted(document: dict[str, Any]) -> dict[str, Any]:
    """Changes the document in place. It uses no recursion, because matchers nest deeply."""
    pending: list[tuple[Any, bool]] = [(document, False)]
    while pending:
        node, is_secret = pending.pop()
        entries = list(node.items() if isinstance(node, dict) else enumerate(node))
        secret_fields = _secret_fields(node) if isinstance(node, dict) else set()
        for key, value in entries:
            hidden = is_secret or key in secret_fields
            if isinstance(value, dict | list):
                pending.append((value, hidden))
                if key in _METADATA_LISTS and isinstance(value, list):
                    for item in (item for item in value if isinstance(item, dict)):
                        item.update({name: REDACTED for name in _VALUE_FIELDS if name in item})
            elif hidden and isinstance(value, str) and key not in ("filename", "@type"):
                node[key] = REDACTED
    return document


def _secret_fields(node: dict[str, Any]) -> set[str]:
    fields = {
        key
        for key, value in node.items()
        if key in _SECRET_MESSAGES or (isinstance(value, str) and _SECRET_NAME.search(key))
    }
    # A header that is added, or compared: its name says whether its value is a secret.
    header = node.get("key") or node.get("name")
    if isinstance(node.get("input"), dict) and isinstance(node["input"].get("typed_config"), dict):
        header = node["input"]["typed_config"].get("header_name")
    if isinstance(header, str) and _SECRET_NAME.search(header):
        fields.update((*_VALUE_FIELDS, "string_match", "exact_match", "value_match"))
    # The bytes of an `Any` that could not be opened.
    if "@type" in node and isinstance(node.get("value"), str):
        fields.add("value")
    return fields
