"""What a listener may do with a connection besides serving its calls: listener filters, limits and a log."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

from envoy.config.core.v3.base_pb2 import RuntimeFeatureFlag
from envoy.config.listener.v3.listener_components_pb2 import ListenerFilter
from envoy.extensions.filters.listener.proxy_protocol.v3.proxy_protocol_pb2 import ProxyProtocol
from envoy.extensions.filters.listener.tls_inspector.v3.tls_inspector_pb2 import TlsInspector
from envoy.extensions.filters.network.connection_limit.v3.connection_limit_pb2 import ConnectionLimit

from config.resources.access_log.reader import AccessLog
from config.resources.proxy_protocol import ExpectedHeader, read_expected_header
from filters.core.chain.api import BuildContext
from filters.core.reading import runtime
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import bounded, required, seconds
from filters.routing.chain_match import ChainMatch

FIELDS = Fields(
    {
        TlsInspector: "enable_ja3_fingerprinting enable_ja4_fingerprinting max_client_hello_size "
        "close_connection_on_client_hello_parsing_errors",
        ConnectionLimit: "stat_prefix max_connections delay runtime_enabled",
        RuntimeFeatureFlag: "default_value runtime_key",
    }
)


@dataclass(frozen=True, slots=True)
class Inspection:
    """Every listener reads the TLS hello. These are what `tls_inspector` can ask for besides."""

    ja3: bool = False
    ja4: bool = False
    needs_hello: bool = False
    max_hello_bytes: int = 0


@dataclass(frozen=True, slots=True)
class Limit:
    most: int
    delay: float  # before a connection over the limit is closed
    name: str  # of its count, which is the same in every worker and after a swap


@dataclass(frozen=True, slots=True)
class Screening:
    header: ExpectedHeader | None = None
    inspection: Inspection = field(default_factory=Inspection)
    logs: tuple[AccessLog, ...] = ()
    # By their chain's match, which is None for the default chain.
    limits: dict[ChainMatch | None, list[Limit]] = field(default_factory=dict)


def read_listener_filters(
    messages: Sequence[ListenerFilter], where: Where
) -> tuple[ExpectedHeader | None, Inspection]:
    problems = Problems()
    header, inspection = None, Inspection()
    for at, message in enumerate(messages):
        with problems:
            place = where / at / "typed_config"
            config = unpack(message.typed_config, place, [TlsInspector, ProxyProtocol])
            if isinstance(config, TlsInspector):
                inspection = _read_inspection(config, place)
            elif header is None:
                header = read_expected_header(config, place)
            else:
                raise place.error("a listener can read only one PROXY header")
    problems.raise_if_any()
    return header, inspection


def read_limit(
    message: ConnectionLimit, where: Where, chain: ChainMatch | None, position: int, context: BuildContext
) -> Limit | None:
    """None if it is turned off."""
    FIELDS.check(message, where)
    required(message, "stat_prefix", where)
    most, delay = (
        bounded(message, "max_connections", where, 0, 1, 2**64 - 1),
        seconds(message, "delay", where),
    )
    if not runtime.feature(message.runtime_enabled, True):
        return None
    # Each process orders a set in its own way.
    criteria = chain and [
        sorted(map(str, each)) if isinstance(each, frozenset) else each for each in astuple(chain)
    ]
    return Limit(most, delay, repr((context.listener, criteria, position)))


def _read_inspection(message: TlsInspector, where: Where) -> Inspection:
    FIELDS.check(message, where)
    is_bounded = message.HasField("max_client_hello_size")
    return Inspection(
        message.enable_ja3_fingerprinting.value,
        message.enable_ja4_fingerprinting.value,
        message.close_connection_on_client_hello_parsing_errors,
        bounded(message, "max_client_hello_size", where, 0, 256, 16384) if is_bounded else 0,
    )
