"""What the authorization server learns of a client with a certificate, from Matchgate and from Envoy."""

from urllib.parse import quote

import grpc
import pytest
import trustme

from tests.support.authz import GrpcAuthz, ext_authz
from tests.support.backend import channel_to, unary
from tests.support.configs import bootstrap, cluster, extension, listener
from tests.support.processes import PROXIES
from tests.support.waiting import free_port


def pem(blob):
    return {"inline_string": blob.bytes().decode()}


@pytest.mark.parametrize("proxy", PROXIES)
def test_the_server_learns_both_identities_the_certificate_and_the_sni(proxy, backend):
    authority, port = trustme.CA(), free_port()
    server, client = authority.issue_cert("shop.test"), authority.issue_cert("client.test", "other.test")
    common = {
        "alpn_protocols": ["h2"],
        "tls_certificates": [
            {"certificate_chain": pem(server.cert_chain_pems[0]), "private_key": pem(server.private_key_pem)}
        ],
        "validation_context": {"trusted_ca": pem(authority.cert_pem)},
    }
    authz_config = ext_authz(include_peer_certificate=True, include_tls_session=True)
    secure = listener(port, [{"name": "authz", "typed_config": authz_config}])
    secure["filter_chains"][0]["transport_socket"] = extension(
        "envoy.transport_sockets.tls",
        "envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context=common,
        require_client_certificate=True,
    )
    certificate = client.cert_chain_pems[0].bytes()
    credentials = grpc.ssl_channel_credentials(
        authority.cert_pem.bytes(), client.private_key_pem.bytes(), certificate
    )
    with GrpcAuthz() as authz:
        config = bootstrap([secure], [cluster("backend", backend.port), cluster("authz", authz.port)])
        as_shop = [("grpc.ssl_target_name_override", "shop.test")]
        with PROXIES[proxy](config), channel_to(port, credentials, as_shop) as channel:
            assert unary(channel).status == "OK"
    [check] = authz.checks
    assert (check.source.principal, check.destination.principal) == ("client.test", "shop.test")
    assert (check.source.certificate, check.tls_session.sni) == (quote(certificate, safe=""), "shop.test")
