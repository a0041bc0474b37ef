"""`original_ip_detection_extensions`: other ways to find the client's address."""

import ipaddress

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.http.original_ip_detection.custom_header.v3.custom_header_pb2 import CustomHeaderConfig
from envoy.extensions.http.original_ip_detection.xff.v3.xff_pb2 import XffConfig, XffTrustedCidrs
from envoy.type.v3.http_status_pb2 import HttpStatus

from filters.core.base.call import Call
from filters.core.base.verdict import Reply
from filters.core.reading import addresses
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.typed import unpack
from filters.core.reading.values import wrapped
from filters.routing.origin import FORWARDED_FOR, Detected, Detector, claimed_ip, forwarded_address

FIELDS = Fields(
    {
        XffConfig: "xff_num_trusted_hops xff_trusted_cidrs skip_xff_append",
        XffTrustedCidrs: "cidrs",
        CustomHeaderConfig: "header_name allow_extension_to_set_address_as_trusted reject_with_status",
        HttpStatus: "code",
    },
    addresses.FIELDS,
)

# How far from the end of `x-forwarded-for` its first untrusted address may stand.
MAX_HOPS = 20


def read_detector(extension: TypedExtensionConfig, where: Where) -> Detector:
    where = where / "typed_config"
    config = unpack(extension.typed_config, where, [XffConfig, CustomHeaderConfig])
    FIELDS.check(config, where)
    return _by_forwarded_for(config, where) if isinstance(config, XffConfig) else _by_header(config, where)


def _by_forwarded_for(config: XffConfig, where: Where) -> Detector:
    hops, appends = config.xff_num_trusted_hops, not wrapped(config, "skip_xff_append", True)
    if not config.HasField("xff_trusted_cidrs"):
        return lambda call: forwarded_address(call.request_headers, hops + 1)._replace(appends_peer=appends)
    if hops:
        raise where.error("set xff_num_trusted_hops or xff_trusted_cidrs, not both")
    at_networks = where / "xff_trusted_cidrs" / "cidrs"
    networks = read_each(config.xff_trusted_cidrs.cidrs, at_networks, addresses.read_network)
    unknown = Detected(None, appends_peer=appends)

    def is_trusted(address: str) -> bool:
        ip = ipaddress.ip_address(address)
        return any(ip in network for network in networks)

    def detect(call: Call) -> Detected:
        peer = call.connection
        if not (peer.source_port and is_trusted(peer.source_address)):
            return unknown
        entries = call.request_headers.index.get(FORWARDED_FOR, b"").rsplit(b",", MAX_HOPS)
        for entry in reversed(entries):
            address = claimed_ip(entry)
            if address is None or not is_trusted(address):
                break
        return Detected(address, len(entries) == 1, appends)

    return detect


def _by_header(config: CustomHeaderConfig, where: Where) -> Detector:
    name = read_header_name(config.header_name, where / "header_name")
    is_trusted = config.allow_extension_to_set_address_as_trusted
    failure: Detected | Reply = Detected(None)
    if config.HasField("reject_with_status"):
        status: int = config.reject_with_status.code
        failure = Reply(status if 400 <= status <= 511 else 403, reason="original_ip_detection_failed")

    def detect(call: Call) -> Detected | Reply:
        address = claimed_ip(next((f[1] for f in call.request_headers.fields if f[0] == name), b""))
        return failure if address is None else Detected(address, is_trusted)

    return detect
