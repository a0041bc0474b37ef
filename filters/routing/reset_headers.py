"""`rate_limited_retry_back_off`: a response's headers say how long to wait before its retry."""

import random
import time
from collections.abc import Callable

from envoy.config.route.v3.route_components_pb2 import RetryPolicy

from filters.core.base.headers import Headers
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import enum_name, positive_seconds, required

FIELDS = Fields(
    {
        RetryPolicy.RateLimitedRetryBackOff: "reset_headers max_interval",
        RetryPolicy.ResetHeader: "name format",
    }
)

_MAX_DIGITS = 18


def read_asked_delay(
    back_off: RetryPolicy.RateLimitedRetryBackOff, where: Where
) -> Callable[[Headers], float | None]:
    def read(header: RetryPolicy.ResetHeader, place: Where) -> tuple[bytes, bool]:
        return read_header_name(header.name, place / "name"), enum_name(header, "format", place) != "SECONDS"

    sources = read_each(required(back_off, "reset_headers", where), where / "reset_headers", read)
    longest = positive_seconds(back_off, "max_interval", where, 300.0)

    def asked_delay(response: Headers) -> float | None:
        for name, is_timestamp in sources:
            text = response.index.get(name, b"")
            if text.isdigit() and len(text) <= _MAX_DIGITS:
                delay = int(text) - (int(time.time()) if is_timestamp else 0)
                if 0 <= delay <= longest:
                    # Spread out, or all who were told the same would come back at once.
                    return random.uniform(delay, 1.5 * delay) or None
        return None

    return asked_delay
