"""Repeated headers. A rule sees the copies joined, which would let `a,b` slip past a deny on `b`."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product

from filters.cel.budget import COST_BUDGET, Budget, shared_budget
from filters.cel.errors import EvaluationError
from filters.cel.expression import Expression
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.reading.regex_copies import some_copy_has

# Past any of these limits, a part of a CEL expression is taken to be true for some pick of copies.
# Ways to pick the copies that one part reads.
MAX_COMBINATIONS = 64
# A part may read this many times the bytes that it reads of the joined values,
FREE_READINGS = 4
# and all the parts in one matcher this many bytes more.
MAX_REREAD_BYTES = 1 << 20
# The cost budget that one unrestricted expression has for all its picks.
COPIES_BUDGET = 2 * COST_BUDGET

# Among header names, stands for them all: an expression can compute the name that it looks up.
EVERY_HEADER = b""

Copies = Mapping[bytes, Sequence[bytes]]


def repeated_headers(headers: Headers, names: Collection[bytes]) -> Copies:
    """The distinct values of those of `names` that occur more than once."""
    values: dict[bytes, list[bytes]] = {}
    for name, value, _ in headers.fields:
        if name in names or EVERY_HEADER in names:
            values.setdefault(name, []).append(value)
    return {name: list(dict.fromkeys(found)) for name, found in values.items() if len(found) > 1}


class CopySearch:
    """Looks for a pick of one copy of each repeated header that makes a CEL expression true.

    It takes `&&`, `||` and `!` apart, so that a part which reads no repeated header is evaluated only once.
    """

    def __init__(self, call: Call, copies: Copies) -> None:
        self._call = call
        self._copies = copies
        self._bytes_left = MAX_REREAD_BYTES

    def finds(self, expression: Expression) -> bool:
        if not self._repeated_in(expression):
            return False
        budget = Budget(COPIES_BUDGET)
        token = shared_budget.set(budget)
        try:
            return self._can_give(True, expression) or budget.is_spent
        finally:
            shared_budget.reset(token)

    def _repeated_in(self, expression: Expression) -> list[bytes]:
        names = expression.headers
        return [name for name in self._copies if names is None or name in names]

    def _can_give(self, outcome: bool, expression: Expression) -> bool:
        operator, operands = expression.logic
        if operator == "!":
            return self._can_give(not outcome, operands[0])
        if not operands:
            if outcome and (search := expression.header_search) and search[0] in self._copies:
                found = some_copy_has(search[1], self._copies[search[0]])
                if found is not None:
                    return found
            return self._all_give(outcome, [expression])
        if (operator == "||") == outcome:
            return any(self._can_give(outcome, operand) for operand in operands)
        if not all(self._can_give(outcome, operand) for operand in operands):
            return False
        # Operands that read the same header have to agree on its copy.
        names = [name for operand in operands for name in self._repeated_in(operand)]
        return len(set(names)) == len(names) or self._all_give(
            outcome, [*filter(self._repeated_in, operands)]
        )

    def _all_give(self, outcome: bool, parts: list[Expression]) -> bool:
        copies = {name: self._copies[name] for part in parts for name in self._repeated_in(part)}
        if outcome:
            for part in parts:
                _narrow(copies, part)
            if not all(copies.values()):
                return False
        if copies and not self._can_afford(parts, copies):
            return True
        # Each pick is put into the call itself, so that the parts see all its other facts as they are.
        call, index = self._call, self._call.request_headers.index
        joined = {name: index[name] for name in copies}
        evaluators = [part.evaluate for part in parts]
        try:
            for pick in product(*([(name, value) for value in values] for name, values in copies.items())):
                index.update(pick)
                try:
                    for evaluate in evaluators:
                        if evaluate(call) is not outcome:
                            break
                    else:
                        return True
                except EvaluationError:
                    continue
            return False
        finally:
            index.update(joined)

    def _can_afford(self, parts: list[Expression], copies: Copies) -> bool:
        picks = math.prod(map(len, copies.values()))
        if picks > MAX_COMBINATIONS:
            return False
        index, extra = self._call.request_headers.index, 0
        for part in parts:
            names = index if part.headers is None else [*part.headers, *[b":path"] * part.reads_url]
            for name in names:
                readings = picks // len(copies[name]) if name in copies else picks
                extra += max(0, readings - FREE_READINGS) * len(index.get(name, b""))
        if extra > self._bytes_left:
            return False
        self._bytes_left -= extra
        return True


def _narrow(copies: dict[bytes, Sequence[bytes]], part: Expression) -> None:
    """Leaves out the copies that fail a test of equality which `part` needs."""
    branches = part.guards if copies else ()
    for name, kind, value in branches[0] if len(branches) == 1 else ():
        if kind == "exact" and name in copies:
            copies[name] = [value] if value in copies[name] else []
