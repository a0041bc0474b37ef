"""A finished call or connection as an entry for Envoy's access log service."""

from collections.abc import Iterable, Mapping, MutableMapping
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

from envoy.config.core.v3.address_pb2 import Address
from envoy.config.core.v3.base_pb2 import RequestMethod
from envoy.data.accesslog.v3 import accesslog_pb2 as pb

from filters.core.base.call import Certificate, Connection
from filters.core.base.headers import Headers, to_bytes
from filters.core.chain.exchange import Exchange
from filters.core.chain.outcome import attempt_count, code_details, response_code, response_flags
from filters.core.chain.surroundings import cluster_of, upstream_details
from filters.core.reading.addresses import split_host_and_port
from filters.formats.custom_tags import Text
from filters.formats.substitution import as_value

_FLAG_FIELDS = {
    "LH": "failed_local_healthcheck",
    "UH": "no_healthy_upstream",
    "UT": "upstream_request_timeout",
    "LR": "local_reset",
    "UR": "upstream_remote_reset",
    "UF": "upstream_connection_failure",
    "UC": "upstream_connection_termination",
    "UO": "upstream_overflow",
    "NR": "no_route_found",
    "DI": "delay_injected",
    "FI": "fault_injected",
    "RL": "rate_limited",
    "RLSE": "rate_limit_service_error",
    "DC": "downstream_connection_termination",
    "URX": "upstream_retry_limit_exceeded",
    "SI": "stream_idle_timeout",
    "DPE": "downstream_protocol_error",
    "UMSDR": "upstream_max_stream_duration_reached",
    "NFCF": "no_filter_config_found",
    "DT": "duration_timeout",
    "UPE": "upstream_protocol_error",
    "NC": "no_cluster_found",
    "OM": "overload_manager",
    "DR": "downstream_remote_reset",
}
_REQUEST_FIELDS = {
    b":scheme": "scheme",
    b":authority": "authority",
    b":path": "path",
    b"user-agent": "user_agent",
    b"referer": "referer",
    b"x-forwarded-for": "forwarded_for",
    b"x-request-id": "request_id",
    b"x-envoy-original-path": "original_path",
}
_METHODS = {name.encode(): RequestMethod.Value(name) for name in RequestMethod.keys()}  # noqa: SIM118
_Http, _Tls = pb.HTTPAccessLogEntry, pb.TLSProperties
_PROTOCOLS = {"HTTP/1.0": _Http.HTTP10, "HTTP/1.1": _Http.HTTP11, "HTTP/2": _Http.HTTP2}
_TLS_VERSIONS = {
    "TLSv1": _Tls.TLSv1,
    "TLSv1.1": _Tls.TLSv1_1,
    "TLSv1.2": _Tls.TLSv1_2,
    "TLSv1.3": _Tls.TLSv1_3,
}


@dataclass(frozen=True, slots=True)
class Entries:
    tags: Mapping[bytes, Text]
    request_headers: tuple[bytes, ...] = ()
    response_headers: tuple[bytes, ...] = ()
    response_trailers: tuple[bytes, ...] = ()

    def of_connection(self, call: Exchange) -> bytes:
        entry = pb.TCPAccessLogEntry()
        self._note_common(entry.common_properties, call)
        entry.connection_properties.received_bytes = call.record.bytes_received
        entry.connection_properties.sent_bytes = call.record.bytes_sent
        return entry.SerializeToString()

    def of_call(self, call: Exchange) -> bytes:
        entry = pb.HTTPAccessLogEntry(
            protocol_version=_PROTOCOLS.get(call.protocol, _Http.PROTOCOL_UNSPECIFIED)
        )
        self._note_common(entry.common_properties, call)
        request, response, index = entry.request, entry.response, call.request_headers.index
        for name, field in _REQUEST_FIELDS.items():
            if name in index:
                setattr(request, field, _text(index[name]))
        request.request_method = _METHODS.get(index.get(b":method", b""), RequestMethod.METHOD_UNSPECIFIED)
        request.request_headers_bytes = _size_of(call.request_headers)
        request.request_body_bytes = call.record.bytes_received
        _copy(self.request_headers, call.request_headers, request.request_headers)
        if call.response_headers is not None:
            response.response_code.value = response_code(call)
            response.response_headers_bytes = _size_of(call.response_headers)
            _copy(self.response_headers, call.response_headers, response.response_headers)
        if call.response_trailers is not None:
            _copy(self.response_trailers, call.response_trailers, response.response_trailers)
        response.response_body_bytes = call.record.bytes_sent
        response.response_code_details = _text(code_details(call) or "")
        return entry.SerializeToString()

    def _note_common(self, common: pb.AccessLogCommon, call: Exchange) -> None:
        record = call.record
        common.access_log_type = pb.AccessLogType.Value(record.occasion)
        common.intermediate_log_entry = not record.occasion.endswith("End")
        common.start_time.FromNanoseconds(int(call.start_time * 1e9))
        common.duration.FromNanoseconds(int((monotonic() - record.started) * 1e9))
        if call.response_started and not record.client_left:
            common.time_to_last_downstream_tx_byte.CopyFrom(common.duration)
        common.stream_id = _text(call.request_headers.index.get(b"x-request-id", b""))
        common.downstream_transport_failure_reason = _text(record.tls_failure)
        _note_client(common, call)
        _note_backend(common, call)
        for flag in response_flags(call):
            if flag == "UAEX":
                details = common.response_flags.unauthorized_details
                details.reason = details.EXTERNAL_SERVICE
            elif flag in _FLAG_FIELDS:
                setattr(common.response_flags, _FLAG_FIELDS[flag], True)
        for namespace, values in call.metadata.items():
            # A Python filter may have put anything there.
            with suppress(ValueError, TypeError, OverflowError, RecursionError):
                if isinstance(plain := as_value(values), dict):
                    common.metadata.filter_metadata[namespace].update(plain)
        for name, text_of in self.tags.items():
            if text := text_of(call):
                common.custom_tags[name.decode()] = _text(text)


def _note_client(common: pb.AccessLogCommon, call: Exchange) -> None:
    connection = call.connection
    direct = connection.direct or connection
    _set_address(common.downstream_remote_address, call.remote_address, call.remote_port)
    _set_address(common.downstream_direct_remote_address, direct.source_address, direct.source_port)
    _set_address(common.downstream_local_address, connection.destination_address, connection.destination_port)
    if connection.tls_version:
        _note_tls(common.tls_properties, connection)


def _note_tls(tls: pb.TLSProperties, connection: Connection) -> None:
    tls.tls_version = _TLS_VERSIONS.get(connection.tls_version, _Tls.VERSION_UNSPECIFIED)
    tls.tls_sni_hostname, tls.ja3_fingerprint = _text(connection.server_name), connection.ja3
    _note_certificate(tls.local_certificate_properties, connection.local_certificate)
    _note_certificate(tls.peer_certificate_properties, connection.peer_certificate)


def _note_certificate(noted: pb.TLSProperties.CertificateProperties, certificate: Certificate | None) -> None:
    if certificate is not None:
        noted.subject = _text(certificate.subject)
        for uri in certificate.uri_sans:
            noted.subject_alt_name.add(uri=_text(uri))


def _note_backend(common: pb.AccessLogCommon, call: Exchange) -> None:
    if call.route is not None:
        cluster = cluster_of(call)
        common.route_name = call.route.name
        common.upstream_cluster = _text((cluster and cluster.spec.alt_stat_name) or call.route.cluster)
    if (upstream := call.record.upstream) is None:
        return
    common.upstream_request_attempt_count = attempt_count(call)
    common.upstream_transport_failure_reason = _text(call.record.upstream_detail)
    for noted, address in (
        (common.upstream_remote_address, upstream.host_address),
        (common.upstream_local_address, upstream.local_address),
    ):
        if address:
            found = split_host_and_port(address)
            _set_address(noted, found.host if found else address, found.port if found else 0)
    if (details := upstream_details(call)) is not None and details.sent_at >= call.record.started:
        common.time_to_first_upstream_tx_byte.FromNanoseconds(
            int((details.sent_at - call.record.started) * 1e9)
        )


def _set_address(address: Address, host: str, port: int) -> None:
    if port or (host[:1].isalnum() and "/" not in host) or host.startswith(":"):
        address.socket_address.address, address.socket_address.port_value = _text(host), port
    else:
        address.pipe.path = _text(host)


def _copy(names: Iterable[bytes], headers: Headers, noted: MutableMapping[str, str]) -> None:
    for name in names:
        if name in headers.index:
            noted[name.decode()] = _text(headers.index[name])


def _size_of(headers: Headers) -> int:
    return sum(len(name) + len(value) for name, value, _ in headers.fields)


def _text(value: str | bytes) -> str:
    """Protobuf takes only well-formed text."""
    return to_bytes(value).decode(errors="replace")
