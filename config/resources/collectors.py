"""The services that spans and log entries go to."""

from envoy.config.core.v3.base_pb2 import HeaderValue, HeaderValueOption
from envoy.config.core.v3.http_service_pb2 import HttpService
from envoy.config.core.v3.http_uri_pb2 import HttpUri

from filters.core.base.export import Destination, HttpTarget
from filters.core.base.headers import Field
from filters.core.chain.api import BuildContext
from filters.core.chain.context import Exporter
from filters.core.chain.grpc_service import read_metadata_name
from filters.core.reading.addresses import split_url
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import required, seconds

FIELDS = Fields(
    {
        HttpService: "http_uri request_headers_to_add",
        HttpUri: "uri cluster timeout",
        # As in Envoy, each is simply set.
        HeaderValueOption: "header append append_action",
        HeaderValue: "key value raw_value",
    }
)


def read_http_service(service: HttpService, where: Where, context: BuildContext) -> HttpTarget:
    FIELDS.check(service, where)
    uri, place = required(service, "http_uri", where), where / "http_uri"
    authority, path = split_url(required(uri, "uri", place), place / "uri")
    context.needs.http1_clusters.setdefault(required(uri, "cluster", place), place / "cluster")
    added = read_each(service.request_headers_to_add, where / "request_headers_to_add", _read_header)
    own = [(b":authority", authority.encode(), False), (b"user-agent", b"matchgate", False)]
    headers = {field[0]: field for field in (*own, *added)}
    return HttpTarget(uri.cluster, path, tuple(headers.values()), seconds(uri, "timeout", place) or None)


def exporter_for(destination: Destination, context: BuildContext) -> Exporter:
    return context.shared(destination, lambda: context.environment.services.exporter(destination))


def _read_header(option: HeaderValueOption, where: Where) -> Field:
    name = read_metadata_name(option.header, where / "header")
    return name, (option.header.raw_value or option.header.value.encode()).strip(b" \t"), False
