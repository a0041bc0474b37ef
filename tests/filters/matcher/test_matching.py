"""Which action a matcher chooses."""

import pytest
from envoy.config.common.matcher.v3.matcher_pb2 import Matcher as EnvoyMatcher

from filters.core.base.call import Certificate, Connection
from filters.core.chain.explanation import as_lines
from filters.core.reading.errors import Where
from tests.support import matchers as m
from tests.support.configs import extension


def choice(config, headers=(), profile="envoy", **request):
    """The action, on which `match` and `explain` have to agree."""
    matcher, call = m.compiled(config, profile=profile), m.request(headers, **request)
    assert matcher.explain(call)[0] == matcher.match(call)
    return matcher.match(call)


def holds(predicate, headers=(), **options):
    return choice(m.rules((predicate, "yes")), headers, **options) == "yes"


@pytest.mark.parametrize(
    ("string_matcher", "accepted", "refused"),
    [
        ({"exact": "ab"}, "ab", "abc"),
        ({"exact": ""}, "", "a"),
        ({"prefix": "ab"}, "abc", "cab"),
        ({"suffix": "ab"}, "cab", "abc"),
        ({"contains": "ab"}, "cabc", "acb"),
        ({"exact": "aB", "ignore_case": True}, "Ab", "Abc"),
        ({"prefix": "aB", "ignore_case": True}, "Abc", "cAb"),
        ({"suffix": "aB", "ignore_case": True}, "cAb", "Abc"),
        ({"contains": "aB", "ignore_case": True}, "cAbc", "AcB"),
        ({"exact": "é", "ignore_case": True}, "é", "É"),
        ({"safe_regex": m.regex("a+")}, "aa", "aab"),
        ({"safe_regex": m.regex("a+"), "ignore_case": True}, "aa", "AA"),
    ],
)
def test_each_kind_of_string_matcher(string_matcher, accepted, refused):
    predicate = m.header("x", **string_matcher)
    assert holds(predicate, {"x": accepted})
    assert not holds(predicate, {"x": refused})
    assert not holds(predicate)
    assert holds(m.negated(predicate))


def test_how_headers_are_read():
    assert holds(m.header("X-Name", exact="a,b"), [("x-name", "a"), ("x-name", "b")])
    assert holds(m.header("host", exact="example.test"))
    assert holds(m.all_of(m.header(":method", exact="POST"), m.header("te", exact="trailers")))
    assert holds(m.header("x-bin", exact="YQ=="), {"x-bin": "YQ=="})


def test_the_other_inputs():
    peer = Certificate("CN=me", ("spiffe://a", "spiffe://b"), ("me.test",))
    connection = Connection("10.0.0.1", 7, "10.0.0.2", 8, server_name="sni.test", peer_certificate=peer)
    network = {
        "SourceIP": "10.0.0.1",
        "DirectSourceIP": "10.0.0.1",
        "SourcePort": "7",
        "ServerName": "sni.test",
    }
    network |= {"DestinationIP": "10.0.0.2", "DestinationPort": "8"}
    for name, text in network.items():
        assert holds(m.value(m.network_input(name), exact=text), connection=connection)
    for name, text in {"UriSan": "spiffe://a,spiffe://b", "DnsSan": "me.test", "Subject": "CN=me"}.items():
        source = extension("input", f"envoy.extensions.matching.common_inputs.ssl.v3.{name}Input")
        assert holds(m.value(source, exact=text), connection=connection)
        assert not holds(m.value(source, exact=""))
    assert not holds(m.value(m.network_input("ServerName"), exact=""))
    assert not holds(m.value(m.network_input("SourceIP"), contains="s"), connection=Connection("/run/s"))
    assert holds(m.value(m.query_input("q"), exact="a b"), path="/x?r=1&q=a%20b&q=c")
    assert not holds(m.value(m.query_input("q"), exact=""), path="/x?r=1")


def test_an_ip_predicate():
    ranges = [m.cidr("10.0.0.0/8"), m.cidr("::1/128")]
    ip = extension(
        "ip", "envoy.extensions.matching.input_matchers.ip.v3.Ip", cidr_ranges=ranges, stat_prefix="s"
    )
    predicate = {"single_predicate": {"input": m.header_input("x"), "custom_match": ip}}
    found = [holds(predicate, {"x": text}) for text in ("10.2.3.4", "::1", "11.0.0.1", "a0:0::", "ten")]
    assert found == [True, True, False, False, False]


def test_envoys_matcher_message_is_read_like_the_xds_one():
    config = m.rules((m.header("x", exact="1"), m.tree(m.header_input("y"), "exact", {"2": "both"})))
    assert choice(m.parse(config, EnvoyMatcher), {"x": "1", "y": "2"}) == "both"


def test_a_nested_matcher_that_yields_nothing_lets_the_search_go_on():
    def needs(name):
        return m.rules((m.header(name, exact="1"), name))

    paths = m.tree(m.header_input(":path"), "prefix", {"/a": needs("short"), "/a/b": needs("long")})
    config = m.rules(
        (m.header("te", exact="trailers"), paths), (m.header("next", exact="1"), "next"), otherwise="default"
    )
    headers = {"long": "1", "short": "1", "next": "1"}
    for expected in ("long", "short", "next", "default"):
        assert choice(config, headers, path="/a/b/c") == expected
        headers.pop(expected, None)


def test_ip_ranges_go_from_the_most_specific_and_skip_exclusive_ones():
    inner = m.rules((m.header("x", exact="1"), "narrow"))
    entries = [
        (["0.0.0.0/0"], "all", False),
        (["10.0.0.0/8"], "exclusive", True),
        (["10.1.0.0/16"], inner, False),
    ]
    config = m.ip_tree(m.network_input("SourceIP"), *entries, otherwise="none")
    assert choice(config, {"x": "1"}, connection=Connection("10.1.0.1")) == "narrow"
    assert choice(config, connection=Connection("10.1.0.1")) == "all"
    assert choice(config, connection=Connection("10.2.0.1")) == "exclusive"
    assert choice(config, connection=Connection("::1")) == "none"


@pytest.mark.parametrize(
    ("name", "expected"),
    [("a.test", "exact"), ("b.a.test", "deep"), ("b.test", "tld"), ("atest", "any"), ("", None)],
)
def test_domains_go_from_the_longest(name, expected):
    entries = [(["*"], "any"), (["*.test"], "tld"), (["*.a.test"], "deep"), (["a.test"], "exact")]
    config = m.domain_tree(m.network_input("ServerName"), *entries)
    assert choice(config, connection=Connection(server_name=name)) == expected


def test_a_cel_error_is_no_match():
    for text in ("request.headers['x'] == 'a'", "request.referer == 'a'", "int('a') == 1"):
        assert not holds(m.cel(text))
        assert holds(m.negated(m.cel(text)))


def test_keep_matching_goes_on_except_in_the_grpc_profile():
    config = m.rules(
        (m.header(":method", exact="POST"), m.action("kept", keep_matching=True)), otherwise="last"
    )
    assert choice(config) == "last"
    assert choice(config, profile="grpc") == "kept"


def test_the_envoy_profile_takes_a_matcher_with_only_on_no_match():
    assert choice(m.rules(otherwise="always")) == "always"
    assert choice({}) is None


def test_the_grpc_profile_hides_three_attributes():
    predicate = m.checked_cel("has(request.scheme) || has(request.protocol) || has(request.time)")
    assert holds(predicate)
    assert not holds(predicate, profile="grpc")


HOSTILE = [
    "'); import os; os._exit(1) #",
    '"""',
    "\\",
    "{call.__class__}",
    "%s %(x)s",
    "a\nraise SystemExit",
    "\x1b[2J",
]


@pytest.mark.parametrize("text", HOSTILE)
def test_hostile_text_stays_data(text):
    name, literal = "x'`|$#%&*", '"' + "".join(f"\\u{ord(character):04x}" for character in text) + '"'
    configs = [
        m.rules((m.header(name, exact=text), text)),
        m.rules((m.cel(f'request.headers["{name}"] == {literal}'), text)),
        m.tree(m.header_input(name), "exact", {text: text}),
        m.tree(m.header_input(name), "prefix", {text: text}),
    ]
    for config in configs:
        matcher, call = m.compiled(config, where=Where()), m.request()
        call.request_headers.index[name.encode()] = b"other"
        assert matcher.match(call) is None
        call.request_headers.index[name.encode()] = text.encode()
        assert matcher.match(call) == text
        assert all(
            step.text.isprintable() for _, step in as_lines(matcher.explain(call)[1] + matcher.describe())
        )
