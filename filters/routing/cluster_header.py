"""A cluster that a request names."""

from filters.core.base.call import Call
from filters.core.base.headers import to_text
from filters.core.chain.google_grpc import OWN_CLUSTER_PREFIX


def cluster_named_by(header: bytes, call: Call) -> str:
    name = to_text(next((field[1] for field in call.request_headers.fields if field[0] == header), b""))
    # A filter's google_grpc target is no cluster of the config's, and holds the proxy's credentials.
    return "" if name.startswith(OWN_CLUSTER_PREFIX) else name
