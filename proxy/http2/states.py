"""A stream's state (RFC 9113, 5.1). An event that a state has no entry for cannot happen in it."""

from enum import IntEnum
from typing import Final


class State(IntEnum):
    WAITING = 0  # a client's stream, until the response's headers
    SENT_WAITING = 1
    OPEN = 2
    SENT = 3  # we have ended our side, even if the end still waits in the backlog
    RECEIVED = 4  # the peer has ended its side
    CLOSED = 5


CLOSED: Final = State.CLOSED

Transitions = dict[State, State]

AFTER_OUR_END: Final[Transitions] = {
    State.WAITING: State.SENT_WAITING,
    State.OPEN: State.SENT,
    State.RECEIVED: State.CLOSED,
}
AFTER_RESPONSE_HEADERS: Final[Transitions] = {State.WAITING: State.OPEN, State.SENT_WAITING: State.SENT}
AFTER_PEERS_END: Final[Transitions] = {State.OPEN: State.RECEIVED, State.SENT: State.CLOSED}

# Where a stream begins, by whether the request's headers end it.
AS_CLIENT: Final = [State.WAITING, State.SENT_WAITING]
AS_SERVER: Final = [State.OPEN, State.RECEIVED]
