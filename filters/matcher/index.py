"""Narrows a list to the rules that a call could match, reading each input once.

Invariant: a rule that is left out would have been false without an error. The rest are tried in their
own order, so the index changes neither which rule wins nor what is counted.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

from filters.core.base.call import Call
from filters.matcher.inputs import Read
from filters.matcher.predicates import Guard
from filters.matcher.prefixes import prefix_search

# More rules than this under one value are indexed again, by another of their guards.
_LARGEST_PLAIN_BUCKET = 4
# With more inputs than this to look at, it is cheaper to start from the headers that the call has.
_MOST_INPUTS_PROBED = 6

# A rule's position in its list, and the guards of one way in which it could hold.
Entry = tuple[int, list[Guard]]
_Buckets = tuple["tuple[int, ...] | RuleIndex", ...]
# An input's header (if it is one) and reader, the look-up for its value, and the rules to try without one.
# A plain tuple, which unpacks faster than a named one.
_Probe = tuple[bytes | None, Read, Callable[[bytes], _Buckets | None], _Buckets]


class RuleIndex:
    __slots__ = ("_by_header", "_probes", "_unguarded")

    def __init__(self, entries: Sequence[Entry], *, nest: bool = True) -> None:
        unguarded = dict.fromkeys(position for position, guards in entries if not guards)
        self._unguarded = tuple(unguarded)
        guarded = [entry for entry in entries if entry[0] not in unguarded]
        probes = [_probe(group, nest) for group in _group_by_test(guarded)]
        always: list[_Probe] = []
        by_header: dict[bytes, tuple[_Probe, ...]] = {}
        for probe in probes:
            header, _, _, if_absent = probe
            if header and not if_absent and len(probes) > _MOST_INPUTS_PROBED:
                by_header[header] = (*by_header.get(header, ()), probe)
            else:
                always.append(probe)
        self._probes, self._by_header = tuple(always), by_header

    def candidates(self, call: Call) -> Sequence[int]:
        headers = call.request_headers.index
        probes = self._probes
        if self._by_header:
            for name in headers.keys() & self._by_header.keys():
                probes += self._by_header[name]
        found = self._unguarded
        in_order = True
        for header, read, look_up, if_absent in probes:
            value = headers.get(header) if header else read(call)
            buckets = if_absent if value is None else look_up(value)
            if buckets:
                for bucket in buckets:
                    if found:
                        in_order = False
                    found += bucket if isinstance(bucket, tuple) else tuple(bucket.candidates(call))
        return found if in_order else sorted(set(found))

    def candidates_of_copies(self, call: Call, copies: Mapping[bytes, Sequence[bytes]]) -> set[int]:
        """The rules that could match if each repeated header may also have the value of any one copy."""
        found = set(self._unguarded)
        present = (probe for name in call.request_headers.index for probe in self._by_header.get(name, ()))
        for header, read, look_up, if_absent in (*self._probes, *present):
            value = read(call)
            values = () if value is None else {value, *copies.get(header or b"", ())}
            buckets = {id(b): b for each in values for b in look_up(each) or ()}.values()
            for bucket in if_absent if value is None else buckets:
                found.update(
                    bucket if isinstance(bucket, tuple) else bucket.candidates_of_copies(call, copies)
                )
        return found


def _group_by_test(entries: Sequence[Entry]) -> list[list[tuple[Guard, Entry]]]:
    """Files each rule under the guard that it shares with the fewest others."""
    sharers = Counter(guard for _, guards in entries if len(guards) > 1 for guard in guards)
    groups = defaultdict(list)
    for entry in entries:
        guards = entry[1]
        guard = guards[0]
        if len(guards) > 1:
            guard = min(guards, key=lambda each: (sharers[each], each.try_if_absent, each.kind != "exact"))
        groups[guard.input.label, guard.kind, guard.ignore_case].append((guard, entry))
    return list(groups.values())


def _probe(group: list[tuple[Guard, Entry]], nest: bool) -> _Probe:
    test = group[0][0]
    by_value = defaultdict(list)
    for member in group:
        for value in _keys(member[0]):
            by_value[value].append(member)
    buckets = {value: _bucket(members, nest) for value, members in by_value.items()}
    absent = [member for member in group if member[0].try_if_absent]
    if test.kind == "exact":
        look_up: Callable[[bytes], _Buckets | None] = {key: (each,) for key, each in buckets.items()}.get
    else:
        look_up = prefix_search(buckets)
    if test.kind == "suffix":
        look_up = _after(lambda value: value[::-1], look_up)
    if test.ignore_case:
        look_up = _after(bytes.lower, look_up)
    return (test.input.header, test.input.read, look_up, (_bucket(absent, nest),) if absent else ())


def _keys(guard: Guard) -> list[bytes]:
    """The guard's values, such that no input finds two of them. A suffix is a prefix read backwards."""
    keys: list[bytes] = []
    for key in sorted({value[::-1] if guard.kind == "suffix" else value for value in guard.values}):
        if guard.kind == "exact" or not keys or not key.startswith(keys[-1]):
            keys.append(key)
    return keys


def _bucket(members: list[tuple[Guard, Entry]], nest: bool) -> "tuple[int, ...] | RuleIndex":
    if nest and len(members) > _LARGEST_PLAIN_BUCKET:
        # One more level, by one guard with a single value, keeps the index linear in the size of the config.
        entries = [
            (position, [guard for guard in guards[:3] if guard is not used and len(guard.values) == 1])
            for used, (position, guards) in members
        ]
        if any(guards for _, guards in entries):
            return RuleIndex(entries, nest=False)
    return tuple(dict.fromkeys(position for _, (position, _) in members))


def _after(
    change: Callable[[bytes], bytes], look_up: Callable[[bytes], _Buckets | None]
) -> Callable[[bytes], _Buckets | None]:
    return lambda value: look_up(change(value))
