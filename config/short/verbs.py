"""Each entry of `filters` as HTTP filters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from yarl import URL

from config.short import limits, repeats, scope
from config.short.backends import Clusters
from config.short.conditions import JWT_KEY
from config.short.form import Form, Issuer
from config.short.marks import At, extension, named, typed
from config.short.protos import Protos
from config.short.rules import Rule, policy_id
from config.short.shapes import Json, Source, Text
from config.short.values import header_name
from filters.cel.unparser import show_value


@dataclass(slots=True)
class Filters:
    """Expands rules, and gathers what they need of the connection manager."""

    form: Form
    source: Source
    clusters: Clusters
    protos: Protos | None
    for_envoy: bool
    read_keys: Callable[[Text], Json]  # gives the data source of a key set's file
    reply_mappers: list[At] = field(default_factory=list)
    # Those that only the proxy may set.
    own_headers: list[str] = field(default_factory=list)
    # Those that the backend is not to see.
    inner_headers: list[str] = field(default_factory=list)

    def expand(self, rule: Rule) -> list[At]:
        entry = rule.entry
        tests = [scope.method_is(entry.method)] if entry.method else []
        found = self._guard(rule, tests)
        if entry.deny is not None:
            found += self._deny(rule, entry.deny, tests)
        else:
            tests += scope.not_ruled_out(rule.when, rule.unless)
            if entry.quota and rule.per and self.for_envoy:
                headers, mutation = limits.keys_as_headers(rule, self.source)
                self.inner_headers += headers
                found.append(named(f"envoy.filters.http.header_mutation {rule.name}", mutation))
            if (config := self._config(rule)) is not None:
                found.append(scope.only_if(tests, rule, At(entry.spot_of(entry.verb), config)))
        return [At(entry.spot, each) for each in found]

    def _guard(self, rule: Rule, tests: list[Json]) -> list[Json]:
        if not self.for_envoy:
            return repeats.guard(rule)
        if not (names := repeats.repeatable(rule)):
            return []
        headers, setter, is_repeated = repeats.first_copies(rule)
        self.inner_headers += headers
        text = Text(f"the header {' or '.join(names)} may be sent only once", rule.entry.spot)
        return [setter, self._rbac(rule.name_for_repeats, text, [*tests, is_repeated])]

    def _config(self, rule: Rule) -> Any:
        entry = rule.entry
        if entry.jwt:
            return self._jwt(entry.jwt)
        if entry.limit:
            return limits.local_limit(rule, entry.limit)
        if entry.python:
            return typed("xds.type.v3.TypedStruct", type_url=entry.python, value=entry.settings)
        if (server := entry.quota or entry.authz or entry.process) is None:
            return entry.envoy
        if (service := self.clusters.grpc_service(server)) is None:
            return None
        if entry.quota:
            return limits.quota(rule, service, self.for_envoy)
        if entry.authz:
            return extension(
                "filters.http.ext_authz.v3.ExtAuthz",
                transport_api_version="V3",
                grpc_service=service | {"timeout": entry.timeout},
                clear_route_cache=bool(self.form.routed_headers),
            )
        processor = "filters.http.ext_proc.v3.ExternalProcessor"
        return extension(
            processor,
            grpc_service=service,
            message_timeout=entry.timeout,
            route_cache_action="CLEAR" if self.form.routed_headers else None,
        )

    def _deny(self, rule: Rule, text: Text, tests: list[Json]) -> list[Json]:
        if not rule.reads_message:
            return [self._rbac(rule.name, text, tests + scope.not_ruled_out(rule.when, rule.unless, True))]
        assert self.protos is not None
        methods = self.protos.matching(rule.entry.method)
        parts = [f"({rule.when.cel})"] if rule.when else []
        parts += [rule.unless.negated] if rule.unless else []
        # && is false if either side is, even after an error in the other.
        condition = At(rule.conditions[0].written.spot, " && ".join(parts))
        rules = [{"method": m, "deny_if": condition, "message": text, "on_error": "DENY"} for m in methods]
        policy = {"descriptor_set_base64": self.protos.encoded, "rules": rules}
        found = [
            named(
                rule.name, typed("xds.type.v3.TypedStruct", type_url="matchgate.MessagePolicy", value=policy)
            )
        ]
        if not set(rule.entry.method) <= set(methods):
            # There `message` cannot be evaluated, which rules nothing out.
            when, unless = (None if c is None or c.reads_message else c for c in (rule.when, rule.unless))
            tests += [{"not_matcher": scope.method_is(methods)}, *scope.not_ruled_out(when, unless, True)]
            found.append(self._rbac(rule.name_for_other_methods, text, tests))
        return found

    def _rbac(self, name: str, text: Text, tests: list[Json]) -> Json:
        def action(label: str, kind: str) -> Json:
            return named(label, typed("envoy.config.rbac.v3.Action", name=label, action=kind))

        # RBAC's own words are fixed. A mapper's body is no format, so the text stays text.
        policy = policy_id(name)
        refused = _reason_starts_with(f"rbac_access_denied_matched_policy[{policy}]")
        self.reply_mappers.append(At(text.spot, {"filter": refused, "body": {"inline_string": text}}))
        matcher = scope.first_match(tests, action(policy, "DENY"), action("pass", "ALLOW"))
        return named(name, extension("filters.http.rbac.v3.RBAC", matcher=matcher))

    def _jwt(self, issuers: tuple[Issuer, ...]) -> Json:
        providers: Json = {}
        for each in issuers:
            for issuer in each.issuer:
                name = f"{issuer} #{len(providers) + 1}" if issuer in providers else str(issuer)
                providers[name] = At(each.spot, self._provider(each, issuer))
        choices: list[Json] = [{"provider_name": name} for name in providers]
        choices += [{"allow_missing": {}}] * any(each.optional for each in issuers)
        if any(each.audience for each in issuers):
            # jwt_authn answers a wrong audience with PERMISSION_DENIED.
            refused = _reason_starts_with("jwt_authn_access_denied")
            self.reply_mappers.append(At(issuers[0].spot, {"filter": refused, "status_code": 401}))
        requirement = choices[0] if len(choices) == 1 else {"requires_any": {"requirements": choices}}
        rules = [{"match": {"prefix": ""}, "requires": requirement}]
        return extension("filters.http.jwt_authn.v3.JwtAuthentication", providers=providers, rules=rules)

    def _provider(self, written: Issuer, issuer: Text) -> Json:
        claims = {
            name: claim
            for header, claim in (written.headers or {}).items()
            if (name := header_name(header, self.source)) and claim
        }
        self.own_headers += claims
        spot = written.spot_of("jwks")
        if isinstance(written.jwks, URL):
            cluster = self.clusters.for_url(written.jwks, spot)
            uri = {"uri": str(written.jwks), "cluster": cluster, "timeout": "5s"}
            keys = {"remote_jwks": At(spot, {"http_uri": uri, "async_fetch": {"fast_listener": True}})}
        else:
            keys = {"local_jwks": At(spot, self.read_keys(written.jwks))}
        return {
            "issuer": issuer,
            "audiences": list(written.audience),
            **keys,
            # By default a token in the query would count too.
            "from_headers": [{"name": "authorization", "value_prefix": "Bearer "}],
            "forward": written.forward,
            "payload_in_metadata": JWT_KEY,
            "claim_to_headers": [
                {"header_name": name, "claim_name": claim} for name, claim in claims.items()
            ],
            "clear_route_cache": not self.form.routed_headers.isdisjoint(claims),
            "jwt_cache_config": {"jwt_cache_size": 10_000},
        }


def _reason_starts_with(text: str) -> Json:
    test = f"response.code_details.startsWith({show_value(text)})"
    config = extension("access_loggers.filters.cel.v3.ExpressionFilter", expression=test)
    return {"extension_filter": named("envoy.access_loggers.extension_filters.cel", config)}
