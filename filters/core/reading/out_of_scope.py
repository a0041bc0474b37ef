"""What Matchgate leaves to Envoy for good, so that an error can say so."""

_MANAGER = "envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager"
# Each entry is the start of the full name of a type, a field or an enum's value.
_BY_FEATURE = {
    "a mesh sidecar's interception": "istio. io.istio. stats.PluginConfig "
    "envoy.extensions.filters.listener.original_dst. envoy.extensions.filters.listener.original_src. "
    "envoy.config.listener.v3.Listener.use_original_dst envoy.config.listener.v3.Listener.transparent "
    "envoy.config.listener.v3.Listener.bind_to_port envoy.config.cluster.v3.Cluster.original_dst_lb_config "
    "envoy.config.cluster.v3.Cluster.DiscoveryType.ORIGINAL_DST",
    "TCP proxying": "envoy.extensions.filters.network.tcp_proxy. "
    "envoy.config.route.v3.RouteAction.UpgradeConfig.connect_config",
    "UDP proxying": "envoy.extensions.filters.udp. envoy.config.listener.v3.Listener.udp_listener_config "
    "envoy.config.core.v3.SocketAddress.Protocol.UDP",
    "HTTP/3": "envoy.extensions.transport_sockets.quic. "
    f"{_MANAGER}.http3_protocol_options "
    f"{_MANAGER}.CodecType.HTTP3 "
    "envoy.extensions.upstreams.http.v3.HttpProtocolOptions.ExplicitHttpConfig.http3_protocol_options",
    "Lua": "envoy.extensions.filters.http.lua.",
    "Wasm": "envoy.extensions.filters.http.wasm. envoy.extensions.filters.network.wasm.",
    "OAuth2": "envoy.extensions.filters.http.oauth2.",
    "scoped routing": f"{_MANAGER}.scoped_routes",
    "VHDS": "envoy.config.route.v3.RouteConfiguration.vhds",
}


def scope_note(full_name: str) -> str:
    """The end of an error message about that name, or nothing."""
    for feature, starts in _BY_FEATURE.items():
        if full_name.startswith(tuple(starts.split())):
            return f"; {feature} is out of Matchgate's scope"
    return ""
