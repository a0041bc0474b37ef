"""Narrows a list to the rules that a call could match, reading each input once.

Invariant: a rule that is left out would have been false without an error. The rest are tried in their
own order, so the index changes neither which rule wins nor what is counted.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Final

from filters.core.base.call import Call
from filters.matcher.lookups import SCANNING_KINDS, look_up_by
from filters.matcher.predicates import Guard

# More rules than this under one value are indexed again, by another of their guards.
_LARGEST_PLAIN_BUCKET: Final = 4
# With more inputs than this to look at, it is cheaper to start from the headers that the call has.
_MOST_INPUTS_PROBED: Final = 12

# A rule's position in its list, and the guards of one way in which it could hold.
Entry = tuple[int, list[Guard]]


class _Bucket:
    """The rules under one value, or else an index of them."""

    __slots__ = ("index", "positions")

    def __init__(self, positions: list[int], index: "RuleIndex | None") -> None:
        self.positions, self.index = positions, index

    def add_to(self, found: list[int], call: Call) -> None:
        found.extend(self.positions if self.index is None else self.index.candidates(call))


class _Probe:
    """An input, the look-up for its value, and the rules to try without one."""

    __slots__ = ("header", "if_absent", "look_up", "read", "scanned")

    def __init__(self, test: Guard, buckets: dict[bytes, _Bucket], if_absent: _Bucket | None) -> None:
        self.header: bytes | None = test.input.header
        self.read, self.if_absent = test.input.read, if_absent
        self.look_up = look_up_by(test.kind, test.ignore_case, buckets)
        self.scanned: list[_Bucket] = list(buckets.values()) if test.kind in SCANNING_KINDS else []


class RuleIndex:
    __slots__ = ("_by_header", "_probes", "_unguarded")

    def __init__(self, entries: Sequence[Entry], *, nest: bool = True) -> None:
        unguarded = dict.fromkeys([position for position, guards in entries if not guards])
        self._unguarded = list(unguarded)
        guarded = [entry for entry in entries if entry[0] not in unguarded]
        probes = [_probe(group, nest) for group in _group_by_test(guarded, nest)]
        self._probes: list[_Probe] = []
        self._by_header: dict[bytes, list[_Probe]] = {}
        for probe in probes:
            if probe.header and probe.if_absent is None and len(probes) > _MOST_INPUTS_PROBED:
                self._by_header.setdefault(probe.header, []).append(probe)
            else:
                self._probes.append(probe)

    def candidates(self, call: Call) -> list[int]:
        headers = call.request_headers.index
        found: list[int] = []
        for probe in self._probes_for(call):
            value = probe.read(call) if probe.header is None else headers.get(probe.header)
            if value is not None:
                for bucket in probe.look_up.find(value):
                    bucket.add_to(found, call)
            elif probe.if_absent is not None:
                probe.if_absent.add_to(found, call)
        if not found:
            return self._unguarded
        found.extend(self._unguarded)
        return found if len(found) == 1 else sorted(set(found))

    def candidates_of_copies(self, call: Call, copies: Mapping[bytes, Sequence[bytes]]) -> set[int]:
        """The rules that could match if each repeated header may also have the value of any one copy."""
        buckets: set[_Bucket] = set()
        for probe in self._probes_for(call):
            if probe.scanned and probe.header in copies:
                buckets.update(probe.scanned)  # or repeating a header would multiply the scans
            elif (value := probe.read(call)) is not None:
                for each in {value, *copies.get(probe.header or b"", ())}:
                    buckets.update(probe.look_up.find(each))
            elif probe.if_absent is not None:
                buckets.add(probe.if_absent)
        found = set(self._unguarded)
        for bucket in buckets:
            index = bucket.index
            found.update(bucket.positions if index is None else index.candidates_of_copies(call, copies))
        return found

    def _probes_for(self, call: Call) -> list[_Probe]:
        if not self._by_header:
            return self._probes
        probes = self._probes.copy()
        for name in call.request_headers.index:
            if name in self._by_header:
                probes.extend(self._by_header[name])
        return probes


def _group_by_test(entries: Sequence[Entry], nest: bool) -> list[list[tuple[Guard, Entry]]]:
    """Files each rule under the guard that it shares with the fewest others."""
    sharers = Counter([guard for _, guards in entries if len(guards) > 1 for guard in guards])
    groups = defaultdict(list)
    for entry in entries:
        guards = entry[1]
        guard = guards[0]
        if len(guards) > 1:
            guard = min(guards, key=lambda each: _cost(each, sharers[each], nest))
        groups[guard.input.label, guard.kind, guard.ignore_case].append((guard, entry))
    return list(groups.values())


def _cost(guard: Guard, sharers: int, nest: bool) -> tuple[bool, int, bool, bool]:
    """A scan may have to give up, so it comes after a look-up. It costs about as much as one more rule."""
    scans = guard.kind in SCANNING_KINDS
    return scans and nest, 2 * sharers + (3 if scans else 0), guard.try_if_absent, guard.kind != "exact"


def _probe(group: list[tuple[Guard, Entry]], nest: bool) -> _Probe:
    test = group[0][0]
    by_value = defaultdict(list)
    for member in group:
        for value in dict.fromkeys(member[0].values):
            by_value[value].append(member)
    buckets = {value: _bucket(members, nest) for value, members in by_value.items()}
    absent = [member for member in group if member[0].try_if_absent]
    return _Probe(test, buckets, _bucket(absent, nest) if absent else None)


def _bucket(members: list[tuple[Guard, Entry]], nest: bool) -> _Bucket:
    if nest and len(members) > _LARGEST_PLAIN_BUCKET:
        # One more level, by one guard with a single value, keeps the index linear in the size of the config.
        entries = [
            (entry[0], [guard for guard in entry[1][:6] if guard is not used and len(guard.values) == 1])
            for used, entry in members
        ]
        if any(guards for _, guards in entries):
            return _Bucket([], RuleIndex(entries, nest=False))
    return _Bucket(list(dict.fromkeys([entry[0] for _, entry in members])), None)
