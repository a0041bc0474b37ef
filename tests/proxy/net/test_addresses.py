from proxy.net.addresses import AddressCounts


def test_ipv6_clients_are_counted_by_their_network():
    counts = AddressCounts(1)
    addresses = ["2001:db8::1", "2001:db8::ffff:0:0:2", "2001:db8:0:1::1", "fe80::1%eth0", "fe80::2%eth0"]
    assert [counts.add(address, 1) for address in addresses] == [True, False, True, True, False]
    for address in addresses:
        counts.remove(address, 1)
    assert not counts._open


def test_clients_of_a_unix_socket_are_not_limited():
    counts = AddressCounts(1)
    assert counts.add("", 0) and counts.add("", 0)
