"""The live config as JSON, in the shape of Envoy's config dump and without its secrets."""

from typing import Any

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap

from config.loading.concealing import as_document
from config.loading.dump import message_to_json
from config.loading.kinds import Key, Kind, Resource, Resources
from config.loading.redaction import redact

# For each kind: its dump's type, the lists of static and of dynamic resources, and the field that holds one.
_SECTIONS = {
    Kind.CLUSTER: ("Clusters", "static_clusters", "dynamic_active_clusters", "cluster"),
    Kind.ENDPOINTS: ("Endpoints", "static_endpoint_configs", "dynamic_endpoint_configs", "endpoint_config"),
    Kind.LISTENER: ("Listeners", "static_listeners", "dynamic_listeners", "listener"),
    Kind.ROUTES: ("Routes", "static_route_configs", "dynamic_route_configs", "route_config"),
    Kind.SECRET: ("Secrets", "static_secrets", "dynamic_active_secrets", "secret"),
    Kind.EXTENSION: ("Ecds", "ecds_filters", "ecds_filters", "ecds_filter"),
}


def config_dump(bootstrap: Bootstrap, resources: Resources, versions: dict[Key, str]) -> dict[str, Any]:
    # The static resources have sections of their own.
    outline = Bootstrap()
    for field, value in bootstrap.ListFields():
        if field.name in (
            "node",
            "dynamic_resources",
            "admin",
            "layered_runtime",
            "overload_manager",
            "cluster_manager",
        ):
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
    kind, name = resource.key.kind, resource.key.name
    content = _redacted(as_document(resource))
    entry: dict[str, Any] = {holder: {"@type": kind.type_url, **content}}
    if not resource.static:
        entry = {"version_info": version, **entry}
    if kind is Kind.LISTENER and not resource.static:
        return {"name": name, "active_state": entry}
    return {"name": name, **entry} if kind is Kind.SECRET else entry


def _redacted(document: dict[str, Any]) -> dict[str, Any]:
    redact(document)
    return document
