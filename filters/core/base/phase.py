"""Where a call stands, and where it can go from there."""

from enum import IntEnum, auto
from typing import Final


class Phase(IntEnum):
    REQUEST_FILTERS = auto()  # the request's headers are passing the hooks, or one has paused them
    REROUTING = auto()  # a hook has asked for a new route, which is chosen once that hook is done
    UPSTREAM = auto()  # they have gone on to the backend
    RESPONSE_FILTERS = auto()  # a response's headers, the backend's or a reply's, are passing the hooks
    RESPONDING = auto()  # they have left for the client
    ENDED = auto()
    ABANDONED = auto()  # ended before a response began


NEXT_PHASES: Final[dict[Phase, tuple[Phase, ...]]] = {
    Phase.REQUEST_FILTERS: (Phase.UPSTREAM, Phase.REROUTING, Phase.RESPONSE_FILTERS, Phase.ABANDONED),
    Phase.REROUTING: (Phase.REQUEST_FILTERS, Phase.RESPONSE_FILTERS, Phase.ABANDONED),
    Phase.UPSTREAM: (Phase.RESPONSE_FILTERS, Phase.ABANDONED),
    # A reply can replace a response that has not left.
    Phase.RESPONSE_FILTERS: (Phase.RESPONDING, Phase.RESPONSE_FILTERS, Phase.ABANDONED),
    Phase.RESPONDING: (Phase.ENDED,),
    Phase.ENDED: (),
    Phase.ABANDONED: (),
}
