"""Reading a `JwtAuthentication`."""

from collections.abc import Callable
from dataclasses import dataclass

from envoy.config.core.v3.http_uri_pb2 import HttpUri
from envoy.extensions.filters.http.jwt_authn.v3 import config_pb2 as pb

from filters.core.base.call import Call
from filters.core.base.credentials import InQuery
from filters.core.chain.api import BuildContext
from filters.core.reading import data_source, side_retries
from filters.core.reading.errors import Problems, Where, did_you_mean, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import required
from filters.jwt.places import Places
from filters.jwt.provider import Provider
from filters.jwt.requirements import Requirement, read_requirement
from filters.routing import matching

FIELDS = Fields(
    {
        pb.JwtAuthentication: "providers rules bypass_cors_preflight requirement_map "
        "strip_failure_response stat_prefix",
        pb.JwtProvider: "issuer audiences subjects require_expiration max_lifetime remote_jwks "
        "local_jwks forward from_headers from_params from_cookies forward_payload_header "
        "pad_forward_payload_header payload_in_metadata normalize_payload_in_metadata header_in_metadata "
        "failed_status_in_metadata clock_skew_seconds jwt_cache_config claim_to_headers "
        "clear_route_cache",
        pb.JwtProvider.NormalizePayload: "space_delimited_claims",
        pb.JwtCacheConfig: "jwt_cache_size jwt_max_token_size",
        pb.JwtHeader: "name value_prefix",
        pb.JwtClaimToHeader: "header_name claim_name",
        pb.RemoteJwks: "http_uri cache_duration async_fetch retry_policy",
        # A listener never waits for keys. Its calls wait for the first fetch.
        pb.JwksAsyncFetch: "fast_listener failed_refetch_duration",
        HttpUri: "uri cluster timeout",
        pb.RequirementRule: "match requires requirement_name",
        pb.JwtRequirement: "provider_name provider_and_audiences requires_any requires_all "
        "allow_missing_or_failed allow_missing",
        pb.ProviderWithAudiences: "provider_name audiences",
        pb.JwtRequirementOrList: "requirements",
        pb.JwtRequirementAndList: "requirements",
        pb.PerRouteConfig: "disabled requirement_name",
    },
    data_source.FIELDS,
    matching.FIELDS,
    side_retries.FIELDS,
)


@dataclass(frozen=True, slots=True)
class Rule:
    tests: tuple[Callable[[Call], bool], ...]
    text: str
    requirement: Requirement


class Settings:
    """What all routes share. It is also the key under which a call keeps the tokens that passed."""

    def __init__(self, config: pb.JwtAuthentication, where: Where, context: BuildContext) -> None:
        self.providers: dict[str, Provider] = {}
        problems, places = Problems(), Places()
        for name in sorted(config.providers):
            with problems:
                place = (where / "providers").key(name)
                self.providers[name] = Provider(name, config.providers[name], place, context, places)
                self.providers[name].is_alone = len(config.providers) == 1
        problems.raise_if_any()
        self.named: dict[str, Requirement] = {}
        for name in sorted(config.requirement_map):
            with problems:
                place = (where / "requirement_map").key(name)
                self.named[name] = read_requirement(config.requirement_map[name], place, self.providers)
        problems.raise_if_any()
        self.rules = read_each(config.rules, where / "rules", self._read_rule)
        self.issuers = {provider.issuer for provider in self.providers.values()}
        self.own_headers = sorted({n for each in self.providers.values() for n in each.outputs.header_names})
        self.parameters = {at for p in self.providers.values() for at in p.places if isinstance(at, InQuery)}
        self.bypasses_preflight = config.bypass_cors_preflight
        self.is_terse = config.strip_failure_response
        labels = {"stat_prefix": config.stat_prefix} if config.stat_prefix else {}
        counters = context.outcomes(
            "matchgate_jwt_total", "Calls that a JWT filter judged.", "allowed denied preflight", **labels
        )
        self.allowed, self.denied, self.preflights = counters.values()

    def _read_rule(self, rule: pb.RequirementRule, where: Where) -> Rule:
        match = required(rule, "match", where)
        matches_path, text = matching.read_path_match(match, where / "match")
        tests = matching.read_conditions(match, where / "match")
        if text != "prefix /":
            tests = (lambda call: matches_path(call.request_headers.index.get(b":path", b"")), *tests)
        if not rule.HasField("requirement_name"):
            return Rule(tests, text, read_requirement(rule.requires, where / "requires", self.providers))
        if rule.requirement_name not in self.named:
            raise (where / "requirement_name").error(self.no_such(rule.requirement_name))
        return Rule(tests, text, self.named[rule.requirement_name])

    def no_such(self, name: str) -> str:
        return f"requirement_map has no {name!r}{did_you_mean(name, self.named)}"
