"""Puts a `generic_secret` into a request header."""

from dataclasses import dataclass, replace

from envoy.config.core.v3.config_source_pb2 import ConfigSource
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.filters.http.credential_injector.v3.credential_injector_pb2 import CredentialInjector
from envoy.extensions.http.injected_credentials.generic.v3.generic_pb2 import Generic
from envoy.extensions.transport_sockets.tls.v3.secret_pb2 import SdsSecretConfig

from filters.core.base.call import Call
from filters.core.base.headers import is_valid_value
from filters.core.base.metrics import Counter
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.reading.errors import Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.string_match import read_own_header_name
from filters.core.reading.typed import unpack
from filters.core.reading.values import required

_FAILED = Reply(401, b"Failed to inject credential.", "failed_to_inject_credential")
_FIELDS = Fields(
    {
        CredentialInjector: "overwrite allow_request_without_credential credential",
        TypedExtensionConfig: "name typed_config",
        Generic: "credential header",
        SdsSecretConfig: "name sds_config",
        ConfigSource: CHECKED_BY_READER,
    }
)


@dataclass(frozen=True, eq=False, repr=False)
class InjectorFilter(Filter):
    config: CredentialInjector
    header: bytes
    secret: SdsSecretConfig
    where: Where  # of `secret`
    counters: dict[str, Counter]
    value: bytes = b""

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        # Files usually end in a newline.
        value = context.needs.find_secret(self.secret, self.where).rstrip(b"\r\n")
        if not is_valid_value(value):
            raise self.where.error("this secret holds a control character, so it cannot be a header")
        filled = replace(self, value=value)
        # One filter for all routes, so that a re-routed call does not meet it again.
        return context.compiled((self, value), lambda: filled)

    def on_request_headers(self, call: Exchange) -> Verdict:
        outcome = self._outcome(call)
        self.counters[outcome].value += 1
        if outcome == "injected":
            call.request_headers.set(self.header, self.value)
        return _FAILED if self._refuses(outcome) else None

    def explain(self, call: Call) -> list[Step]:
        """The call does not get the secret, since a later rule's explanation could quote it."""
        outcome, name = self._outcome(call), self.header.decode()
        texts = {
            "injected": f"{name} is set to the secret {self.secret.name}",
            "already_exists": f"the request keeps its own {name}",
            "failed": f"the secret {self.secret.name} is empty, or has not arrived",
        }
        return [Step("note", texts[outcome]), *([reply_step(_FAILED)] if self._refuses(outcome) else [])]

    def describe(self) -> list[Step]:
        return [Step("note", f"sets {self.header.decode()} to the secret {self.secret.name}")]

    def _outcome(self, call: Call) -> str:
        if not self.config.overwrite and self.header in call.request_headers.index:
            return "already_exists"
        return "injected" if self.value else "failed"

    def _refuses(self, outcome: str) -> bool:
        return outcome == "failed" and not self.config.allow_request_without_credential


def _build(config: CredentialInjector, where: Where, context: BuildContext) -> Filter:
    typed_config = required(config, "credential", where).typed_config
    where = where / "credential" / "typed_config"
    generic = unpack(typed_config, where, (Generic,))
    _FIELDS.check(generic, where)
    secret, place = required(generic, "credential", where), where / "credential"
    required(secret, "name", place)
    context.needs.secrets.append((secret, place))
    header = read_own_header_name(generic.header or "authorization", where / "header")
    counters = context.outcomes(
        "matchgate_credential_injector_total", "Calls due a credential.", "injected already_exists failed"
    )
    return InjectorFilter(config, header, secret, place, counters)


FILTER_TYPE = FilterType("envoy.filters.http.credential_injector", CredentialInjector, _build, _FIELDS)
