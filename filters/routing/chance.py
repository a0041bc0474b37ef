"""The one random number of a call, from which its route, its weighted cluster and its mirrors follow.

So two routes for 50% and 80% take 50% and 30% of the calls, and choosing again gives the same choice.
"""

import math
import random
from collections.abc import Callable
from typing import Final

from envoy.config.route.v3.route_components_pb2 import RouteAction, RouteMatch
from envoy.type.v3.percent_pb2 import FractionalPercent

from filters.core.base.call import Call
from filters.core.reading.errors import Where
from filters.core.reading.values import fraction

_DRAW: Final = object()
_DENOMINATORS: Final = {FractionalPercent.TEN_THOUSAND: 10_000, FractionalPercent.MILLION: 1_000_000}


def draw_of(call: Call) -> int:
    draw: int | None = call.state.get(_DRAW)
    if draw is None:
        draw = call.state[_DRAW] = random.getrandbits(60)
    return draw


def read_runtime_fraction(
    owner: RouteMatch | RouteAction.RequestMirrorPolicy, where: Where
) -> Callable[[Call], bool] | None:
    """None if every call is within it."""
    share = fraction(owner, "runtime_fraction", where, 1.0)
    if share >= 1.0:
        return None
    denominator = _DENOMINATORS.get(owner.runtime_fraction.default_value.denominator, 100)
    if not math.isclose(share * denominator, round(share * denominator)):
        # A runtime value can be finer than the default.
        denominator = 1_000_000
    numerator = round(share * denominator)
    return lambda call: draw_of(call) % denominator < numerator
