"""Whether the metadata or header that a filter reads has been set by the time it runs."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz
from envoy.extensions.filters.http.ext_proc.v3.ext_proc_pb2 import MetadataOptions
from envoy.extensions.filters.http.fault.v3.fault_pb2 import HTTPFault
from envoy.extensions.filters.http.header_mutation.v3.header_mutation_pb2 import Mutations
from envoy.extensions.filters.http.header_to_metadata.v3 import header_to_metadata_pb2
from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import JwtProvider
from envoy.extensions.filters.http.ratelimit.v3.rate_limit_pb2 import RateLimit
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC
from envoy.extensions.filters.http.set_metadata.v3 import set_metadata_pb2

from config.report.warnings.conditions import Test
from config.report.warnings.scene import Scene, Stage
from filters.cel import tree
from filters.core.base.credentials import JWT_NAMESPACE
from filters.core.base.headers import to_text
from filters.core.reading.errors import Where, did_you_mean

_HTTP = "envoy.filters.http."
# In place of a key: the namespace may get any.
_ANY_KEY = ""


class Provenance:
    """As the filter at `position` finds things. Without one, as a route does that is chosen again."""

    def __init__(self, scene: Scene, position: int | None) -> None:
        self._scene = scene
        self._earlier = scene.stages if position is None else scene.stages[: position + 1]
        self._later = [] if position is None else scene.stages[position + 1 :]

    def check_cel(self, source: tree.Tree, where: Where) -> None:
        for node in tree.walk(source.root):
            steps = steps_of(node, source)
            if len(steps) == 4 and steps[:2] == ["metadata", "filter_metadata"]:
                self.check(steps[2], steps[3], where)

    def check(self, namespace: str, key: str, where: Where) -> None:
        if self._set_earlier is None or _has(self._set_earlier, namespace, key):
            return
        setter = next((stage for stage in self._later if _has(set(_metadata(stage)), namespace, key)), None)
        keys = sorted(its_key for its, its_key in self._set_earlier if its == namespace)
        if setter is not None:
            cause = f"the filter {setter.entry.name!r} sets this metadata only later; put that filter first"
        elif keys:
            cause = f"no filter sets the key {key!r} under {namespace!r}; use {' or '.join(map(repr, keys))}"
        elif namespace == JWT_NAMESPACE:
            cause = "no earlier JWT provider leaves its claims in the metadata; set payload_in_metadata"
        else:
            hint = did_you_mean(namespace, {its for its, _ in self._set_earlier})
            cause = f"no filter sets metadata under {namespace!r}{hint or '; add one before this that does'}"
        where.warn(cause)

    def why_too_early(self, test: Test) -> str:
        setter = self._headers_set_later.get(test.input) if test.kind != "present" else None
        if setter is None:
            return ""
        return (
            f"the filter {setter!r} sets {test.input} only later, so this reads what the client sent; "
            "put that filter first"
        )

    @cached_property
    def _set_earlier(self) -> set[tuple[str, str]] | None:
        """None if there is no telling."""
        scene = self._scene
        if any(stage.parts.has_own_code for stage in self._earlier) or not scene.knows_routes:
            return None
        if any("proxy_protocol" in each.typed_config.type_url for each in scene.listener.listener_filters):
            return None
        return {entry for stage in self._earlier for entry in _metadata(stage)}

    @cached_property
    def _headers_set_later(self) -> dict[str, str]:
        earlier = {name for stage in self._earlier for name in headers_set_by(stage)}
        later = ((name, stage.entry.name) for stage in self._later for name in headers_set_by(stage))
        return {name: setter for name, setter in later if name not in earlier}


def _has(entries: set[tuple[str, str]], namespace: str, key: str) -> bool:
    return (namespace, key) in entries or (namespace, _ANY_KEY) in entries


def steps_of(node: tree.Node, source: tree.Tree) -> Sequence[str]:
    """Those of `a.b['c']`, and of a test for it. Nothing if the node is anything else."""
    if node.kind == tree.NAME:
        return [node.name]
    if node.kind in (tree.SELECT, tree.HAS, tree.SELECT_IF_PRESENT):
        owner, step = node.children[0], node.name
    elif node.kind == tree.CALL and node.name in (tree.INDEX, tree.INDEX_IF_PRESENT, tree.IN):
        owner, key = node.children[::-1] if node.name == tree.IN else node.children
        if not tree.is_string_literal(key):
            return []
        step = to_text(source.literals[key.id])
    else:
        return []
    before = steps_of(owner, source)
    return before and [*before, step]


def _metadata(stage: Stage) -> Iterator[tuple[str, str]]:
    """The namespaces that a filter may set, each with a key."""
    parts = stage.parts
    for provider, _ in parts.of(JwtProvider):
        keys = provider.payload_in_metadata, provider.header_in_metadata, provider.failed_status_in_metadata
        yield from ((JWT_NAMESPACE, key) for key in keys if key)
    for pair, _ in parts.of(header_to_metadata_pb2.Config.KeyValuePair):
        yield pair.metadata_namespace or _HTTP + "header_to_metadata", pair.key
    for old, _ in parts.of(set_metadata_pb2.Config):
        yield from ((old.metadata_namespace, key) for key in old.value.fields)
    for entry, _ in parts.of(set_metadata_pb2.Metadata):
        yield from ((entry.metadata_namespace, key) for key in entry.value.fields)
    for options, _ in parts.of(MetadataOptions):
        yield from ((namespace, _ANY_KEY) for namespace in options.receiving_namespaces.untyped)
    for kind, namespace in (
        (ExtAuthz, _HTTP + "ext_authz"),
        (RateLimit, _HTTP + "ratelimit"),
        (RBAC, _HTTP + "rbac"),
        (RBAC, "envoy.common"),
        (HTTPFault, stage.entry.name),
    ):
        if parts.of(kind):
            yield namespace, _ANY_KEY


def headers_set_by(stage: Stage) -> Iterator[str]:
    """The request headers that a filter fills, so that later ones can trust them."""
    for provider, _ in stage.parts.of(JwtProvider):
        yield from (each.header_name.lower() for each in provider.claim_to_headers)
        yield provider.forward_payload_header.lower()
    # In a composite, the same header often both chooses the filter and is changed by it.
    for mutations, _ in stage.parts.of(Mutations) if hasattr(stage.config, "mutations") else ():
        for each in mutations.request_mutations:
            if each.append.append_action == each.append.OVERWRITE_IF_EXISTS_OR_ADD:
                yield each.append.header.key.lower()
