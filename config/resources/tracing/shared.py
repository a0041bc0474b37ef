"""What a connection manager and a route can both say about tracing, and the route's part."""

from collections.abc import Iterator
from contextlib import contextmanager

from envoy.config.route.v3 import route_components_pb2 as components
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)
from envoy.type.tracing.v3.custom_tag_pb2 import CustomTag

from filters.core.base.headers import is_valid_value
from filters.core.reading import runtime
from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.values import FRACTION_FIELDS, fraction, wrapped
from filters.formats.custom_tags import Text, read_custom_tag, read_text
from filters.routing.tracing import Labels, RouteTracing, Sampling, Share

COMMON = "client_sampling random_sampling overall_sampling custom_tags operation upstream_operation"

FIELDS = Fields(
    {components.Tracing: COMMON, components.Decorator: "operation propagate", CustomTag: CHECKED_BY_READER},
    FRACTION_FIELDS,
)

_RUNTIME_KEYS = {
    "client_sampling": "tracing.client_enabled",
    "random_sampling": "tracing.random_sampling",
    "overall_sampling": "tracing.global_enabled",
}

_Settings = components.Tracing | HttpConnectionManager.Tracing


@contextmanager
def tolerated(where: Where, outcome: str = "it is ignored") -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        for problem in error.problems:
            place = Where(problem.path)
            place.warnings = where.warnings
            place.warn(f"{problem.cause}; {outcome}")


def read_route_tracing(route: components.Route, where: Where) -> RouteTracing:
    found = RouteTracing()
    if route.HasField("tracing"):
        with tolerated(where):
            FIELDS.check(route.tracing, where / "tracing")
        found.sampling = read_sampling(route.tracing, where / "tracing")
        found.labels = read_labels(route.tracing, where / "tracing")
    with tolerated(where):
        FIELDS.check(route.decorator, where / "decorator")
        if not is_valid_value(operation := route.decorator.operation.encode()):
            raise (where / "decorator" / "operation").error("this cannot hold a control character")
        found.decoration, found.passes_decoration_on = operation, wrapped(route.decorator, "propagate", True)
    return found


def read_sampling(message: _Settings, where: Where) -> Sampling:
    shares = []
    for field, key in _RUNTIME_KEYS.items():
        share, denominator = 1.0, 10_000
        with tolerated(where):
            if isinstance(message, components.Tracing):
                share = fraction(message, field, where, 1.0)
                denominator = 100 ** (getattr(message, field).denominator + 1)
            elif 0 <= (percent := wrapped(message, field, 100.0)) <= 100:
                share = percent / 100
            else:
                raise (where / field).error("this must be from 0 to 100")
        if (wanted := runtime.share(key, share)) != share:
            share, denominator = wanted, 100
        shares.append(exact_share(share, denominator))
    return Sampling(*shares)


def exact_share(share: float, denominator: int) -> Share:
    """Envoy's denominator decides which ids are taken. It grows only for a share that is finer."""
    while denominator < 10**6 and abs(share * denominator - round(share * denominator)) > 1e-6:
        denominator *= 100
    return Share(round(share * denominator), denominator)


def read_labels(message: _Settings, where: Where) -> Labels:
    names: dict[str, Text] = {}
    for field in ("operation", "upstream_operation"):
        with tolerated(where):
            if text := getattr(message, field):
                names[field] = read_text(text, where / field)
    tags: dict[bytes, Text] = {}
    for at, tag in enumerate(message.custom_tags):
        with tolerated(where, "the tag is left out"):
            tags.update([read_custom_tag(tag, where / "custom_tags" / at)])
    return Labels(names.get("operation"), names.get("upstream_operation"), tags)
