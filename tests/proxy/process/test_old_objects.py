import subprocess
import sys

from tests.support.processes import ROOT

# In a process of its own, since it freezes the heap.
SCRIPT = """
import gc, weakref
from types import SimpleNamespace as Fake
from proxy.process import old_objects

class Cycle:
    def __init__(self):
        self.itself = self

gc.disable()
old_objects.MIN_FREEZES_PER_THAW = 2
network = Fake(loop=Fake(call_later=lambda *_: None), open_counts=Fake(calls=0), connections=[])
keeper, garbage = old_objects.OldObjects(network), []
for calls in (1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 4):
    network.open_counts.calls = calls
    batch = [Cycle() for _ in range(60_000)]
    garbage.append(weakref.ref(batch[0]))
    gc.collect(1)
    keeper.watch()
    assert len(gc.get_objects(2)) < 1000
    del batch
    if len(garbage) == 5:
        assert garbage[0]() is not None, "growth that calls explain caused a thaw"
assert garbage[0]() is None, "cycles were never collected"

kept = [Cycle() for _ in range(old_objects.MAX_YOUNG_OBJECTS // 2)]
keeper.watch()
assert len(gc.get_objects(0)) >= len(kept), "a few young objects caused a collection"
kept += [Cycle() for _ in range(old_objects.MAX_YOUNG_OBJECTS)]
keeper.watch()
assert len(gc.get_objects(0)) + len(gc.get_objects(1)) < 1000, "young objects piled up"
"""


def test_old_objects_are_frozen_and_a_leak_of_cycles_is_thawed():
    result = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
