"""The fields of a connection manager that say how a call is admitted, and how its response is marked."""

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.protocol_pb2 import SchemeHeaderTransformation
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
    RequestIDExtension,
)
from envoy.extensions.request_id.uuid.v3.uuid_pb2 import UuidRequestIdConfig

from filters.core.base.headers import Headers
from filters.core.chain.api import Environment
from filters.core.chain.exchange import Exchange
from filters.core.reading import addresses
from filters.core.reading.addresses import read_network
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import enum_name, wrapped
from filters.formats.header_changes import HeaderChange
from filters.routing import local_replies
from filters.routing.admission import AdmissionOptions
from filters.routing.origin import Detector, OriginOptions
from filters.routing.paths import PathOptions
from filters.routing.substitutions import header_text

FIELDS = Fields(
    {
        HttpConnectionManager: "use_remote_address xff_num_trusted_hops skip_xff_append "
        "append_x_forwarded_port generate_request_id preserve_external_request_id "
        "always_set_request_id_in_response forward_client_cert_details set_current_client_cert_details "
        "normalize_path merge_slashes path_with_escaped_slashes_action strip_any_host_port "
        "strip_matching_host_port strip_trailing_host_dot server_name server_header_transformation via "
        "internal_address_config scheme_header_transformation original_ip_detection_extensions "
        "early_header_mutation_extensions request_id_extension local_reply_config add_user_agent",
        HttpConnectionManager.InternalAddressConfig: "unix_sockets cidr_ranges",
        HttpConnectionManager.SetCurrentClientCertDetails: "subject cert chain dns uri",
        RequestIDExtension: "typed_config",
        UuidRequestIdConfig: "pack_trace_reason use_request_id_for_trace_sampling",
        SchemeHeaderTransformation: "scheme_to_overwrite match_upstream",
        TypedExtensionConfig: "name typed_config",
    },
    addresses.FIELDS,
    local_replies.FIELDS,
)


def read_admission(
    manager: HttpConnectionManager, where: Where, environment: Environment, stamps: Stamps
) -> AdmissionOptions:
    problems = Problems()
    common, at_common = manager.common_http_protocol_options, where / "common_http_protocol_options"
    if manager.strip_any_host_port and manager.strip_matching_host_port:
        problems.add(where.error("set strip_any_host_port or strip_matching_host_port, not both"))
    for field in ("server_name", "via"):
        if not getattr(manager, field).isprintable():
            problems.add((where / field).error("this cannot hold a control character"))
    with problems:
        origin = _read_origin(manager, where)
    with problems:
        paths = _read_paths(manager, where)
    with problems:
        server_header = enum_name(manager, "server_header_transformation", where)
    with problems:
        underscores = enum_name(common, "headers_with_underscores_action", at_common)
    with problems:
        early_changes = _read_early_changes(manager, where)
    with problems:
        late_changes = _read_own_name(manager, where, environment)
    with problems:
        _check_request_ids(manager, where)
    with problems:
        reword = None
        if manager.HasField("local_reply_config"):
            at_replies = where / "local_reply_config"
            reword = local_replies.read_local_replies(manager.local_reply_config, at_replies, stamps)
    problems.raise_if_any()
    return AdmissionOptions(
        origin,
        paths,
        manager.strip_any_host_port,
        manager.strip_matching_host_port,
        manager.strip_trailing_host_dot,
        manager.always_set_request_id_in_response,
        manager.server_name.encode(),
        server_header,
        manager.via.encode(),
        underscores,
        early_changes,
        late_changes,
        reword,
    )


def _read_origin(manager: HttpConnectionManager, where: Where) -> OriginOptions:
    details, internal = manager.set_current_client_cert_details, manager.internal_address_config
    scheme = manager.scheme_header_transformation.scheme_to_overwrite
    if scheme not in ("", "http", "https"):
        raise (where / "scheme_header_transformation" / "scheme_to_overwrite").error("use http or https")
    at_networks = where / "internal_address_config" / "cidr_ranges"
    return OriginOptions(
        wrapped(manager, "generate_request_id", True),
        manager.preserve_external_request_id,
        manager.use_remote_address.value,
        manager.xff_num_trusted_hops,
        not manager.skip_xff_append,
        manager.append_x_forwarded_port,
        enum_name(manager, "forward_client_cert_details", where),
        frozenset(f.name for f, value in details.ListFields() if getattr(value, "value", value)),
        tuple(read_each(internal.cidr_ranges, at_networks, read_network)),
        internal.unix_sockets,
        scheme.encode(),
        _read_detectors(manager, where),
    )


def _read_paths(manager: HttpConnectionManager, where: Where) -> PathOptions:
    action = enum_name(manager, "path_with_escaped_slashes_action", where)
    action = action.replace("IMPLEMENTATION_SPECIFIC_DEFAULT", "KEEP_UNCHANGED")
    return PathOptions(manager.normalize_path.value, manager.merge_slashes, action)


def _read_detectors(manager: HttpConnectionManager, where: Where) -> tuple[Detector, ...]:
    if not manager.original_ip_detection_extensions:
        return ()
    from filters.routing.ip_detection import read_detector

    where = where / "original_ip_detection_extensions"
    if manager.use_remote_address.value or manager.xff_num_trusted_hops:
        raise where.error("these cannot be combined with use_remote_address or xff_num_trusted_hops")
    return tuple(read_each(manager.original_ip_detection_extensions, where, read_detector))


def _read_early_changes(manager: HttpConnectionManager, where: Where) -> tuple[HeaderChange, ...]:
    if not manager.early_header_mutation_extensions:
        return ()
    from filters.routing.early_mutations import read_early_mutations

    where = where / "early_header_mutation_extensions"
    lists = read_each(manager.early_header_mutation_extensions, where, read_early_mutations)
    return tuple(change for changes in lists for change in changes)


def _read_own_name(
    manager: HttpConnectionManager, where: Where, environment: Environment
) -> tuple[HeaderChange, ...]:
    if not manager.add_user_agent.value:
        return ()
    cluster = header_text(environment.node.cluster, where / "add_user_agent")
    node = header_text(environment.node.id, where / "add_user_agent")

    def add_own_name(headers: Headers, call: Exchange) -> None:
        headers.set(b"x-envoy-downstream-service-cluster", cluster)
        if not headers.index.get(b"user-agent"):
            headers.set(b"user-agent", cluster)
        if node:
            headers.set(b"x-envoy-downstream-service-node", node)

    return (add_own_name,)


def _check_request_ids(manager: HttpConnectionManager, where: Where) -> None:
    """UUIDs are the one kind that Envoy has too. Their settings bear only on tracing."""
    if manager.HasField("request_id_extension"):
        where = where / "request_id_extension" / "typed_config"
        FIELDS.check(unpack(manager.request_id_extension.typed_config, where, (UuidRequestIdConfig,)), where)
