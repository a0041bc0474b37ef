"""An HTTP/1.1 request that never became a call, as the access log needs it."""

from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from filters.core.chain.recording import RecordedCall
from filters.core.chain.views import Site


def unreadable_call(connection: Connection, site: Site, status: int, reason: str) -> Exchange:
    """It has none of the client's headers, which could not be trusted."""
    call = RecordedCall(Chain(), Headers([]), True, connection)
    call.protocol, call.site = "HTTP/1.1", site
    call.record.flags = ("DPE",) if status != 408 else ()
    call.reply(Reply(status, reason=reason))
    return call
