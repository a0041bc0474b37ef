"""The four kinds of `MatcherTree`, each as a look-up from a value to rules."""

from collections import defaultdict
from collections.abc import Callable

from xds.type.matcher.v3.domain_pb2 import ServerNameMatcher
from xds.type.matcher.v3.ip_pb2 import IPMatcher

from filters.core.reading.errors import Problems, Where
from filters.matcher.addresses import address_bits, range_text, read_range
from filters.matcher.inputs import quoted
from filters.matcher.large import sorted_keys
from filters.matcher.messages import MatchMap, OnMatch
from filters.matcher.nodes import LookUp, Rule
from filters.matcher.prefixes import PrefixSearch

# Takes an `OnMatch`, its place and the last part of its label.
ReadRule = Callable[[OnMatch, Where, str], Rule]


def read_exact_map(table: MatchMap, where: Where, read_rule: ReadRule) -> LookUp:
    return {key: (rule,) for key, rule in _read_map(table, where, read_rule).items()}.get


def read_prefix_map(table: MatchMap, where: Where, read_rule: ReadRule) -> LookUp:
    return PrefixSearch(_read_map(table, where, read_rule)).find


def _read_map(table: MatchMap, where: Where, read_rule: ReadRule) -> dict[bytes, Rule]:
    entries, where = table.map, where / "map"
    if not entries:
        raise where.error("at least one entry is required")
    return {
        key.encode(): read_rule(entries[key], where.key(key), quoted(key)) for key in sorted_keys(entries)
    }


def read_ip_ranges(table: IPMatcher, where: Where, read_rule: ReadRule) -> LookUp:
    by_range: dict[bytes, list[tuple[Rule, bool]]] = defaultdict(list)
    problems = Problems()
    for at, entry in enumerate(table.range_matchers):
        place = where / "range_matchers" / at
        with problems:
            if not entry.ranges:
                raise (place / "ranges").error("at least one range is required")
            prefixes = [read_range(cidr, place / "ranges" / n) for n, cidr in enumerate(entry.ranges)]
            rule = read_rule(entry.on_match, place / "on_match", f"{at}: {range_text(entry.ranges[0])}")
            for prefix in prefixes:
                by_range[prefix].append((rule, entry.exclusive))
    problems.raise_if_any()
    search = PrefixSearch(by_range).find

    def look_up(value: bytes) -> list[Rule]:
        found: list[Rule] = []
        for entries in search(address_bits(value)):
            for rule, exclusive in entries:
                # An exclusive range counts only when it is the most specific.
                if not (exclusive and found):
                    found.append(rule)
        return found

    return look_up


def read_server_names(table: ServerNameMatcher, where: Where, read_rule: ReadRule) -> LookUp:
    by_domain: dict[bytes, Rule] = {}
    problems = Problems()
    for at, entry in enumerate(table.domain_matchers):
        place = where / "domain_matchers" / at
        with problems:
            if not entry.domains:
                raise (place / "domains").error("at least one domain is required")
            rule = read_rule(entry.on_match, place / "on_match", quoted(entry.domains[0]))
            for position, domain in enumerate(entry.domains):
                _check_domain(domain, place / "domains" / position)
                if domain.encode() in by_domain:
                    raise (place / "domains" / position).error(f"the domain {domain!r} appears twice")
                by_domain[domain.encode()] = rule
    problems.raise_if_any()
    exact = {domain: rule for domain, rule in by_domain.items() if not domain.startswith(b"*")}
    # Read backwards, `*.example.com` is a prefix, and `*` is the empty one.
    wildcards = PrefixSearch({d[:0:-1]: rule for d, rule in by_domain.items() if d.startswith(b"*")}).find

    def look_up(name: bytes) -> tuple[Rule, ...]:
        found = wildcards(name[::-1]) if name else ()
        return (exact[name], *found) if name in exact else found

    return look_up


def _check_domain(domain: str, where: Where) -> None:
    rest = domain.removeprefix("*.")
    if domain != "*" and (not rest or "*" in rest):
        raise where.error(f"{domain!r} is not a name, a wildcard such as '*.example.com', or '*'")
