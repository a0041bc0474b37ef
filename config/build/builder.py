"""Resources in, snapshot out: whole or not at all.

Each resource is parsed on its own, and then listeners and clusters are joined with the resources that they
name. Both steps are remembered, so an update costs only what it changes. One thread may build at a time.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import SdsSecretConfig

from config.build.parsing import Parsed, absent_collectors, parse, protocol_warnings, read_own_clusters
from config.build.snapshot import Snapshot
from config.loading.concealing import conceal
from config.loading.kinds import SETTINGS, Key, Kind, Reference, Resource, ResourceErrors, Resources
from config.resources.clusters.cluster import ClusterPlan, ClusterSpec
from config.resources.clusters.defaults import ClusterDefaults
from config.resources.clusters.endpoints import Assignment
from config.resources.listeners.connection_manager import ConnectionManager, ManagerPlan
from config.resources.listeners.http_filters import Slot
from config.resources.listeners.listener import FilterChain, Listener, ListenerPlan
from config.resources.process.settings import Settings
from config.resources.routes.reader import RoutesPlan
from config.resources.tls.contexts import Tls, TlsPlan, build_tls, secret_reference
from config.resources.tls.secrets import GenericSecret
from filters.core.chain.api import BuildContext, Environment
from filters.core.chain.context import reading_under
from filters.core.reading import file_copies, runtime
from filters.core.reading.addresses import Address
from filters.core.reading.errors import ConfigError, Problem, Problems, Where, did_you_mean
from filters.core.reading.typed import name_of

# How many builds a resource that was checked but is not yet in use stays parsed for.
MAX_BUILDS_UNUSED = 16
# How many invalid resources are remembered. Some servers send one again after every NACK.
MAX_REFUSED = 64

_TlsCache = dict[tuple[object, ...], Tls]


@dataclass(slots=True)
class _Joined:
    """A listener or cluster with the resources that it names."""

    inputs: tuple[Parsed | None, ...]
    result: Any = None
    # What joining parsed or asked for by itself: filters by ECDS, and the routes' variants of filters.
    extras: list[Parsed] = field(default_factory=list)


class Builder:
    def __init__(self, environment: Environment, cluster_defaults: ClusterDefaults | None = None) -> None:
        self._environment = environment
        self._cluster_defaults = cluster_defaults or ClusterDefaults()
        self._live: dict[Key, Parsed] = {}
        self._checked: dict[Key, tuple[Parsed, int]] = {}
        self._refused: dict[Key, Parsed] = {}
        self._joined: dict[Key, _Joined] = {}
        self._targets: dict[str, ClusterPlan] = {}
        self._tls: _TlsCache = {}
        self._builds = 0
        self._runtime: runtime.Values = {}

    def consult(self, resources: Resources) -> Settings:
        """From now on, resources are read under the runtime layers among these."""

        def plan_of(key: Key) -> Any:
            return self._parse(resources[key]).plan if key in resources else None

        settings: Settings = plan_of(SETTINGS) or Settings()
        self._runtime = settings.runtime_values(plan_of)
        return settings

    def references(self, resource: Resource) -> list[Reference]:
        """What a resource names. Raises ConfigError if it is not valid on its own."""
        with runtime.consulting(self._runtime):
            parsed = self._parse(resource)
        if parsed.error is not None:
            raise ConfigError(*parsed.error.problems)
        return parsed.references

    def build(self, resources: Resources, *, dynamic_clusters: bool = False) -> Snapshot:
        """Raises ResourceErrors. With `dynamic_clusters`, a cluster that is missing may still come by CDS."""
        before, settings = self._runtime, self.consult(resources)
        try:
            with runtime.consulting(self._runtime):
                return self._build(resources, settings.under_runtime(), dynamic_clusters)
        except ResourceErrors:
            self._runtime = before
            raise

    def _build(self, resources: Resources, settings: Settings, dynamic_clusters: bool) -> Snapshot:
        parsed = {key: self._parse(resource) for key, resource in resources.items()}
        build = _Build(
            self._environment,
            self._cluster_defaults,
            parsed,
            self._targets,
            self._tls,
            dynamic_clusters,
            settings,
        )
        build.join(self._joined)
        snapshot = build.snapshot(resources)
        self._builds += 1
        self._targets = build.targets
        self._live, self._joined, self._tls = build.parsed, build.joined, build.tls_in_use(snapshot)
        self._checked = {
            key: (parsed, when)
            for key, (parsed, when) in self._checked.items()
            if parsed is not self._live.get(key) and self._builds - when < MAX_BUILDS_UNUSED
        }
        return snapshot

    def _parse(self, resource: Resource) -> Parsed:
        live = self._live.get(resource.key)
        checked = self._checked[resource.key][0] if resource.key in self._checked else None
        for known in (live, checked, self._refused.get(resource.key)):
            if known is not None and known.resource == resource and not known.is_stale:
                return known
        self._refused.pop(resource.key, None)
        parsed = parse(resource, self._environment, self._targets)
        if parsed.error is None:
            self._checked[resource.key] = parsed, self._builds
        elif live is not None and live.resource == resource:
            return live.stay_despite(parsed)
        else:
            self._refused[resource.key] = Parsed(
                resource,
                Where(),
                error=parsed.error,
                stamps=parsed.stamps,
                runtime_reads=parsed.runtime_reads,
            )
            if len(self._refused) > MAX_REFUSED:
                del self._refused[next(iter(self._refused))]
        return parsed


class _Build:
    def __init__(
        self,
        environment: Environment,
        cluster_defaults: ClusterDefaults,
        parsed: dict[Key, Parsed],
        live_targets: dict[str, ClusterPlan],
        tls: _TlsCache,
        dynamic_clusters: bool,
        settings: Settings,
    ) -> None:
        self._settings = settings
        self.parsed = parsed
        self.joined: dict[Key, _Joined] = {}
        self.targets: dict[str, ClusterPlan] = {}  # the clusters that stand for `google_grpc` targets
        self._environment = environment
        self._cluster_defaults = cluster_defaults
        self._live_targets = live_targets
        self._tls = dict(tls)
        self._problems = {key: list(p.error.problems) for key, p in parsed.items() if p.error is not None}
        self._dynamic_clusters = dynamic_clusters
        for key, part in parsed.items():
            self._check_references_of(key, part)

    def join(self, earlier: dict[Key, _Joined]) -> None:
        for key, parsed in self.parsed.items():
            if key.kind not in (Kind.LISTENER, Kind.CLUSTER) or parsed.error is not None:
                continue
            named = dict.fromkeys(r.key for r in parsed.references if r.key.kind is not Kind.CLUSTER)
            for extension in [self.parsed[k] for k in named if k.kind is Kind.EXTENSION and k in self.parsed]:
                named.update((secret_reference(*each).key, None) for each in extension.needs.secrets)
            inputs = (parsed, *map(self.parsed.get, named))
            joined = earlier.get(key)
            if joined is None or joined.inputs != inputs or any(p.is_stale for p in joined.extras):
                last_good, joined = joined, _Joined(inputs)
                try:
                    is_listener = key.kind is Kind.LISTENER
                    joined.result = (
                        self._listener(parsed, joined, last_good.extras if last_good else [])
                        if is_listener
                        else self._cluster(parsed.plan)
                    )
                except ConfigError as error:
                    if last_good is None or last_good.inputs != inputs:
                        self._blame(error, key, named)
                        continue
                    # Only a file changed, as in `Parsed.stay_despite`.
                    parsed.warn_that_it_stays(error.problems)
                    joined = last_good
            for extra in joined.extras:
                if extra.resource.key == key:
                    self._check_references_of(key, extra)
            self.joined[key] = joined

    def snapshot(self, resources: Resources) -> Snapshot:
        results = [(key, joined.result) for key, joined in self.joined.items()]
        listeners = {key.name: result for key, result in results if key.kind is Kind.LISTENER}
        clusters = {key.name: result for key, result in results if key.kind is Kind.CLUSTER}
        self._check_addresses(listeners)
        if self._problems:
            raise ResourceErrors({key: ConfigError(*dict.fromkeys(p)) for key, p in self._problems.items()})
        # A filter's config by ECDS counts once for each listener that uses it, among the extras.
        parts = [parsed for key, parsed in self.parsed.items() if key.kind is not Kind.EXTENSION]
        parts += [extra for joined in self.joined.values() for extra in joined.extras]
        self.targets = {name: plan for part in parts for name, plan in part.own_clusters.items()}
        clusters |= {name: self._cluster(plan) for name, plan in self.targets.items()}
        warnings = [warning for part in parts for warning in part.where.warnings] + protocol_warnings(parts)
        if not self._dynamic_clusters:
            warnings += absent_collectors(parts, clusters)
        return Snapshot(
            listeners,
            clusters,
            {key: state for part in parts for key, state in part.needs.shared.items()},
            dict(resources),
            {path: stamp for part in parts for path, stamp in part.stamps.items()},
            tuple(dict.fromkeys(warnings)),
            self._environment.reloads.count,
            settings=self._settings,
            file_contents=[(part.resource.key, part.files) for part in parts if part.files],
        )

    def tls_in_use(self, snapshot: Snapshot) -> _TlsCache:
        used = {cluster.transport.tls for cluster in snapshot.clusters.values()}
        used.update(each.tls for cluster in snapshot.clusters.values() for each in cluster.transport.matches)
        used.update(chain.tls for listener in snapshot.listeners.values() for chain in listener.chains)
        return {key: tls for key, tls in self._tls.items() if tls in used}

    def _check_references_of(self, key: Key, parsed: Parsed) -> None:
        for reference in parsed.references:
            kind, name = reference.key.kind, reference.key.name
            may_come = kind is Kind.CLUSTER and self._dynamic_clusters
            if reference.required and reference.key not in self.parsed and not may_come:
                nearest = did_you_mean(name, (k.name for k in self.parsed if k == Key(kind, k.name)))
                problem = Problem(
                    reference.where.path, f"there is no {kind.name.lower()} named {name!r}{nearest}"
                )
                self._problems.setdefault(key, []).append(problem)

    def _check_addresses(self, listeners: dict[str, Listener]) -> None:
        owners: dict[Address, str] = {}
        for name, listener in listeners.items():
            for binding in listener.bindings:
                address = binding.address
                if address in owners:
                    cause = f"the listener {owners[address]!r} has the address {address} too"
                    if address.port == 0 and not address.is_unix:
                        cause = f"{cause}; only one listener on a host can have port 0"
                    self._blame(binding.where.error(cause), Key(Kind.LISTENER, name), ())
                owners[address] = name

    def _blame(self, error: ConfigError, key: Key, named: Iterable[Key]) -> None:
        """Gives each problem to the resource that holds its place."""
        paths = {self.parsed[other].resource.path: other for other in named if other in self.parsed}
        for problem in error.problems:
            holder = next(
                (other for path, other in paths.items() if problem.path.startswith(path + ".")), key
            )
            self._problems.setdefault(holder, []).append(problem)
        for holder in {key, *paths.values()} & self._problems.keys():
            self._problems[holder] = conceal(self._problems[holder], self.parsed[holder].resource)

    def _plan(self, key: Key) -> Any:
        return self.parsed[key].plan if key in self.parsed else None

    def _generic_secret(self, config: SdsSecretConfig, where: Where) -> bytes:
        secret = self._plan(secret_reference(config, where).key) or GenericSecret(b"")
        if not isinstance(secret, GenericSecret):
            raise where.error(f"the secret {config.name!r} is not a generic_secret")
        return secret.value

    def _build_tls(self, plan: TlsPlan | None) -> Tls | None:
        """Reuses contexts, because a pool keeps its connections only while its TLS settings are the same."""
        if plan is None:
            return None
        key = (plan.fingerprint, *(self.parsed.get(reference.key) for reference in plan.references))
        if key not in self._tls:
            self._tls[key] = build_tls(plan, self._plan)
        return self._tls[key]

    def _cluster(self, plan: ClusterPlan) -> ClusterSpec:
        spec = self._cluster_defaults.applied_to(plan.spec)
        assignment = spec.assignment if plan.endpoints is None else self._plan(plan.endpoints.key)
        matches = tuple(replace(each, tls=self._build_tls(each.plan)) for each in spec.transport.matches)
        transport = replace(spec.transport, tls=self._build_tls(plan.tls), matches=matches)
        return replace(spec, assignment=assignment or Assignment(), transport=transport)

    def _listener(self, parsed: Parsed, joined: _Joined, earlier: list[Parsed]) -> Listener:
        plan: ListenerPlan = parsed.plan
        variants = Parsed(parsed.resource, Where(parsed.resource.path))
        joined.extras.append(variants)
        variants.needs.find_secret = self._generic_secret
        context = BuildContext(self._environment, plan.name, "", variants.needs)
        problems = Problems()
        chains = []
        for chain in plan.chains:
            tls = None
            with problems:
                tls = self._build_tls(chain.tls)
            with problems:
                slots = [self._fill(slot, plan.name, joined, earlier) for slot in chain.manager.slots]
                with (
                    runtime.noting(variants.runtime_reads),
                    reading_under(context.options),
                    file_copies.using(parsed.resource.files, variants.files),
                ):
                    manager = self._manager(chain.manager, slots, context)
                variants.where.warnings += manager.warnings
                chains.append(FilterChain(chain.name, chain.match, chain.handshake_timeout, tls, manager))
        problems.raise_if_any()
        variants.needs.find_secret = parsed.needs.find_secret  # or the result would hold this whole build
        variants.own_clusters = read_own_clusters(variants, self._live_targets)
        return Listener(plan.name, plan.bindings, tuple(chains), plan.greeting, plan.limits)

    def _manager(self, plan: ManagerPlan, slots: list[Slot], context: BuildContext) -> ConnectionManager:
        routes = self._plan(plan.routes.key) if isinstance(plan.routes, Reference) else plan.routes
        return ConnectionManager(plan.settings, slots, routes or RoutesPlan(), context)

    def _fill(self, slot: Slot, listener: str, joined: _Joined, earlier: list[Parsed]) -> Slot:
        if slot.discovery is None or self._plan(slot.discovery.reference.key) is None:
            return slot
        resource = self.parsed[slot.discovery.reference.key].resource
        parsed = known = next((each for each in earlier if each.resource == resource), None)
        if parsed is None or parsed.is_stale:
            parsed = parse(resource, self._environment, self._live_targets, listener)
        if parsed.error is not None and known is not None:
            parsed = known.stay_despite(parsed)
        if parsed.error is not None:
            raise parsed.error
        name = name_of(parsed.plan[0].config)
        if name not in slot.discovery.type_names:
            cause = f"{name} is not among the type_urls that the listener {listener!r} allows"
            raise (parsed.where / "typed_config").error(cause)
        joined.extras.append(parsed)
        return replace(slot, built=parsed.plan)
