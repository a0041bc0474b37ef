"""Filters that a route's chain can hold although config does not name them."""

from collections.abc import Sequence

from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter
from filters.core.chain.exchange import Exchange
from filters.formats.header_changes import HeaderChange

_NO_CONFIG = Reply(500, reason="filter_config_not_found")


class Unconfigured(Filter):
    """Stands for a filter whose config has not arrived, and fails closed."""

    def on_request_headers(self, call: Exchange) -> Reply:
        return _NO_CONFIG


class ResponseChanges(Filter):
    """A route's changes to response headers. As the chain's last filter, it sees a response first."""

    def __init__(self, changes: Sequence[HeaderChange]) -> None:
        self._changes = changes

    def on_response_headers(self, call: Exchange) -> None:
        assert call.response_headers is not None
        for change in self._changes:
            change(call.response_headers, call)
