"""The quota server's config file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, duration_pb2, message_factory, text_format

from config.loading.document import load_document, parse_document
from filters.core.reading.errors import ConfigError, Problems, Where
from filters.core.reading.values import positive_seconds, required

MAX_LIMITS = 1000
MAX_REQUESTS = 1_000_000_000
LONGEST_PERIOD = 366 * 86400
SHORTEST_REBALANCE_INTERVAL = 0.05
# A proxy's assignment has to outlive a few missed renewals.
RENEWALS_PER_TTL = 3

# As a protobuf schema the file gets the loader's checks, suggestions and line numbers.
_SCHEMA = """
name: "matchgate/quota_server.proto" package: "matchgate" dependency: "%s"
message_type {
  name: "QuotaServer"
  field { name: "limits" number: 1 label: LABEL_REPEATED type_name: "QuotaLimit" }
  field { name: "rebalance_interval" number: 2 type_name: ".google.protobuf.Duration" }
  field { name: "assignment_ttl" number: 3 type_name: ".google.protobuf.Duration" }
  field { name: "abandon_after" number: 4 type_name: ".google.protobuf.Duration" }
}
message_type {
  name: "QuotaLimit"
  field { name: "domain" number: 1 type: TYPE_STRING }
  field { name: "bucket" number: 2 label: LABEL_REPEATED type_name: "BucketEntry" }
  field { name: "requests" number: 3 type: TYPE_UINT32 }
  field { name: "per" number: 4 type_name: ".google.protobuf.Duration" }
  field { name: "burst" number: 5 type: TYPE_UINT32 }
  nested_type {
    name: "BucketEntry" options { map_entry: true }
    field { name: "key" number: 1 type: TYPE_STRING }
    field { name: "value" number: 2 type: TYPE_STRING }
  }
}
"""


def _config_class() -> Any:
    pool = descriptor_pool.Default()
    schema = text_format.Parse(_SCHEMA % duration_pb2.DESCRIPTOR.name, descriptor_pb2.FileDescriptorProto())
    pool.AddSerializedFile(schema.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("matchgate.QuotaServer"))


_Config = _config_class()


@dataclass(frozen=True, slots=True, eq=False)
class FleetLimit:
    """What each bucket that it matches may do, summed over all proxies."""

    domain: str  # empty for any
    pairs: Mapping[str, str]  # "*" for any value
    rate: float  # calls a second
    burst: int

    def matches(self, domain: str, bucket: Mapping[str, str]) -> bool:
        return self.domain in ("", domain) and all(
            key in bucket and value in ("*", bucket[key]) for key, value in self.pairs.items()
        )


@dataclass(frozen=True, slots=True)
class Settings:
    limits: tuple[FleetLimit, ...]
    rebalance_interval: float
    assignment_ttl: float
    abandon_after: float

    def limit_for(self, domain: str, bucket: Mapping[str, str]) -> FleetLimit | None:
        return next((limit for limit in self.limits if limit.matches(domain, bucket)), None)


def load_settings(path: Path) -> Settings:
    return _read_document(load_document(path, _Config))


def parse_settings(data: bytes, name: str) -> Settings:
    return _read_document(parse_document(data, name, _Config))


def _read_document(document: Any) -> Settings:
    try:
        settings = _read(document.message, Where())
    except ConfigError as error:
        own = [document.locate(problem) for problem in error.problems if not document.explains(problem)]
        raise ConfigError(*document.problems, *own) from None
    if document.problems:
        raise ConfigError(*document.problems)
    return settings


def _read(config: Any, where: Where) -> Settings:
    problems = Problems()
    limits = []
    with problems:
        if len(required(config, "limits", where)) > MAX_LIMITS:
            raise (where / "limits").error(f"there can be at most {MAX_LIMITS} limits")
    for at, limit in enumerate(config.limits):
        with problems:
            limits.append(_read_limit(limit, where / "limits" / at))
    with problems:
        interval = positive_seconds(config, "rebalance_interval", where, 1.0)
        if interval < SHORTEST_REBALANCE_INTERVAL:
            raise (where / "rebalance_interval").error(
                f"this must be at least {SHORTEST_REBALANCE_INTERVAL}s"
            )
        ttl = positive_seconds(config, "assignment_ttl", where, 30.0)
        if ttl < RENEWALS_PER_TTL * interval:
            raise (where / "assignment_ttl").error(
                f"this must be at least {RENEWALS_PER_TTL} times rebalance_interval"
            )
    with problems:
        abandon_after = positive_seconds(config, "abandon_after", where, 120.0)
    problems.raise_if_any()
    return Settings(tuple(limits), interval, ttl, abandon_after)


def _read_limit(limit: Any, where: Where) -> FleetLimit:
    requests = required(limit, "requests", where)
    burst = limit.burst if limit.HasField("burst") else requests
    for field, count in (("requests", requests), ("burst", burst)):
        if count > MAX_REQUESTS:
            raise (where / field).error(f"this must be at most {MAX_REQUESTS}")
    if bool(burst) != bool(requests):
        raise (where / "burst").error("this must be at least 1" if requests else "a limit of 0 has no burst")
    per = positive_seconds(limit, "per", where, 1.0)
    if not 1 <= per <= LONGEST_PERIOD:
        raise (where / "per").error(f"this must be from 1s to {LONGEST_PERIOD}s")
    for key, value in limit.bucket.items():
        if not value:
            raise (where / "bucket").key(key).error('a value is required; "*" matches any')
    return FleetLimit(limit.domain, dict(limit.bucket), requests / per, burst)
