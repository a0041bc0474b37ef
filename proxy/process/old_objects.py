"""Keeping long-lived calls and connections out of full garbage collections, which stop every call.

Once many objects have grown old, they are frozen. Reference counting still frees them. Cycles among them need
a thaw, which comes only if memory has doubled with no more calls and connections than before.
"""

import gc
import sys

from config.xds.background import thaw_heap
from proxy.net.network import Network

# A full collection of this many takes about 10 ms.
MAX_OLD_OBJECTS = 40_000
MIN_FREEZES_PER_THAW = 20
# What slowly piles up is made old in batches of about this many. The collector would visit 50,000 at once.
MAX_YOUNG_OBJECTS = 10_000

_LOOK_SECONDS = 0.5


class OldObjects:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._collections = -1
        self._peak_load = -1
        self._blocks_at_peak = self._freezes_since_peak = 0

    def watch(self) -> None:
        self._network.loop.call_later(_LOOK_SECONDS, self.watch)
        young, young_collections, _ = gc.get_count()
        if young > MAX_YOUNG_OBJECTS or young_collections:
            gc.collect(1)
        # Objects grow old only in a collection of the middle generation.
        earlier, self._collections = self._collections, gc.get_stats()[1]["collections"]
        if earlier != self._collections and len(gc.get_objects(2)) > MAX_OLD_OBJECTS:
            self._freeze()

    def _freeze(self) -> None:
        gc.collect(1)
        gc.freeze()
        self._freezes_since_peak += 1
        load = self._network.open_counts.calls + len(self._network.connections)
        if load <= self._peak_load:
            has_doubled = sys.getallocatedblocks() > 2 * self._blocks_at_peak
            if self._freezes_since_peak < MIN_FREEZES_PER_THAW or not has_doubled:
                return
            thaw_heap()
        self._peak_load, self._blocks_at_peak, self._freezes_since_peak = load, sys.getallocatedblocks(), 0
