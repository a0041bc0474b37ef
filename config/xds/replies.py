"""When a response is answered, and with what.

An ACK follows the swap that makes its resources live. If one of them is warming, the ACK is kept back while
the dependencies are asked for, but only for a moment: a server may be waiting for it before it sends them.
"""

import logging
import time
from collections.abc import Container
from dataclasses import dataclass

from config.loading.kinds import Key, Kind
from config.loading.xds_types import APIS
from config.xds.store import Failure, Receipt
from config.xds.transport import peer_log
from config.xds.updates import Update, Verdict
from filters.core.base.metrics import Counter, Metrics
from filters.core.reading.errors import Problem

logger = logging.getLogger(__name__)

MAX_ACK_HOLD = 1.0
MAX_NACK_CHARACTERS = 8000


@dataclass(slots=True)
class TypeStatus:
    version: str = ""
    updated: float | None = None
    last_nack: Failure | None = None


@dataclass(frozen=True, slots=True)
class _Held:
    update: Update
    receipt: Receipt
    until: float


class Replies:
    def __init__(self, metrics: Metrics) -> None:
        self.types: dict[Kind, TypeStatus] = {}
        self._metrics = metrics
        self._counters: dict[tuple[Kind, str], Counter] = {}
        self._newer_fields: Counter | None = None
        self._held: list[_Held] = []
        # Apart, so that a stream of good updates cannot crowd out a rejection.
        self._news, self._warnings = peer_log(logger), peer_log(logger)
        self._rejections = {kind: peer_log(logger) for kind in APIS}

    @property
    def next_deadline(self) -> float | None:
        firsts = {(held.update.server, held.update.kind): held.until for held in reversed(self._held)}
        return min(firsts.values(), default=None)

    def add(self, update: Update, receipt: Receipt, shortest_timeout: float | None, now: float) -> None:
        # Most of each timeout is left for a server that waits for the ACK.
        hold = MAX_ACK_HOLD if shortest_timeout is None else min(MAX_ACK_HOLD, shortest_timeout / 4)
        self._held.append(_Held(update, receipt, now + hold))

    def send_due(self, warming: Container[Key], now: float) -> None:
        """Responses of one type from one server are answered in their order."""
        held, self._held = self._held, []
        blocked = set()
        for each in held:
            topic = each.update.server, each.update.kind
            waits = any(entry.resource.key in warming and not entry.error for entry in each.receipt.fresh)
            if topic in blocked or (waits and now < each.until):
                blocked.add(topic)
                self._held.append(each)
            else:
                self._send(each.update, each.receipt)

    def _send(self, update: Update, receipt: Receipt) -> None:
        kind, version = update.kind, receipt.contents.version
        about = f"{APIS[kind].short_name} version {version[:100]!r} from {update.server.name}"
        status = self.types.setdefault(kind, TypeStatus())
        for warning in receipt.warnings:
            self._warnings.warning(str(warning))
        if receipt.newer_fields:
            self._newer_fields = self._metrics.counter(
                "matchgate_xds_unknown_fields_total",
                "Fields newer than Matchgate that were ignored.",
            )
            self._newer_fields.value += receipt.newer_fields
        for entry in receipt.fresh:
            entry.answered = True
        error = _summary(receipt.all_problems())
        if error:
            status.last_nack = Failure(version, error)
            self._rejections[kind].warning(f"rejected {about}: {error}")
        else:
            status.version, status.updated = version, time.time()
            if receipt.changed:
                self._news.info(f"accepted {about}")
        self._count(kind, "rejected" if error else "accepted")
        update.answer(Verdict(version, error, receipt.changed))

    def _count(self, kind: Kind, outcome: str) -> None:
        if (kind, outcome) not in self._counters:
            self._counters[kind, outcome] = self._metrics.counter(
                "matchgate_xds_updates_total",
                "xDS responses, by whether all of their resources were accepted.",
                type=APIS[kind].short_name,
                outcome=outcome,
            )
        self._counters[kind, outcome].value += 1


def _summary(problems: list[Problem]) -> str:
    text = "; ".join(map(str, problems))
    if len(text) > MAX_NACK_CHARACTERS:
        text = f"{text[:MAX_NACK_CHARACTERS]}... ({len(problems)} problems in all)"
    return text.encode(errors="replace").decode()
