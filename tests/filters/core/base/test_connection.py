from dataclasses import fields, replace

from filters.core.base.call import Certificate, Connection


def test_with_tls_keeps_every_other_field():
    ends, old = ("10.0.0.1", 1, "10.0.0.2", 2), Certificate("CN=old")
    tls = "TLSv1.2", "old", old, old, ("old",)
    before = Connection(*ends, 3, *tls, "ja3", "ja4", ((4, b"tlv"),), (("a", "b", "c"),), Connection())
    assert all(getattr(before, each.name) != getattr(Connection(), each.name) for each in fields(Connection))
    local, peer = Certificate("CN=local"), Certificate("CN=peer")
    assert before.with_tls("TLSv1.3", "shop", ("h2",), local, peer) == replace(
        before,
        tls_version="TLSv1.3",
        server_name="shop",
        offered_protocols=("h2",),
        local_certificate=local,
        peer_certificate=peer,
    )
