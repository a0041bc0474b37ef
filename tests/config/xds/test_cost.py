"""What a swap reuses, and what it lets go of."""

import asyncio
import gc
import sys
import threading
import weakref

from config.build.snapshot import Snapshot
from config.loading.kinds import Key, Kind, Resource
from config.xds import background, retiring
from filters.core.chain.context import Options
from filters.matcher.program import Program
from proxy.servers.control_plane.catalog import prepare_all
from tests.support import configs, matchers
from tests.support.waiting import settle, until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import LDS, ads_bootstrap, with_type


class Thing:
    pass


def policy(name, tenant):
    rule = (matchers.cel(f"request.path == '/{tenant}'"), matchers.action("deny", "DENY"))
    return configs.extension(name, matchers.RBAC, matcher=matchers.rules(rule, otherwise="allow"))


async def test_only_the_matcher_that_changed_is_compiled_again():
    def sent(tenant):
        listener = with_type(LDS, configs.listener(1, [policy("fixed", "a"), policy("moving", tenant)]))
        return prepare_all([listener], Options())[Kind.LISTENER]["main"].packed()

    def programs():
        return [each for each in rig.environment.compiled.values() if isinstance(each, Program)]

    async with ManagerRig(ads_bootstrap(1, clusters=[configs.cluster("backend", 1)])) as rig:
        stream = await rig.stream()
        await stream.push(LDS, sent("b"))
        before = programs()
        await stream.push(LDS, sent("b"), version="2")
        installs = rig.installs
        await stream.push(LDS, sent("c"))
        new = [each for each in programs() if not any(each is old for old in before)]
        assert (len(before), len(new)) == (2, 1)
        assert (installs, rig.installs) == (2, 3)


async def test_a_large_snapshot_is_freed_after_its_last_user_and_shared_parts_stay_whole(monkeypatch):
    monkeypatch.setattr(retiring, "CHECK_INTERVAL", 0)
    key, kept = Key(Kind.LISTENER, "main"), [Thing()]
    resources = {key: Resource(key, bytes(retiring.LARGE_SNAPSHOT_BYTES + 1), "")}
    snapshot = Snapshot({"own": Thing(), "shared": kept}, resources=resources)
    own = weakref.ref(snapshot.listeners["own"])
    retiring.retire(snapshot)
    await settle()
    del snapshot
    assert own() is not None, "it was freed on the event loop"
    await until(lambda: own() is None)
    assert len(kept) == 1


async def test_a_job_restores_the_interpreter_and_frozen_cycles_do_not_pile_up(monkeypatch):
    heap = background._Heap()
    monkeypatch.setattr(background, "_heap", heap)
    monkeypatch.setattr(background, "LARGE_JOB_BLOCKS", 1000)
    settings = sys.getswitchinterval(), gc.get_threshold()
    size = sys.getallocatedblocks()
    heap._clean_blocks = size // 2 + 5000

    def build():
        cycle = Thing()
        cycle.parts = [cycle, *(object() for _ in range(5000))]
        return cycle

    first = weakref.ref(await background.in_background(build))
    for _ in range(50):
        await background.in_background(build)
    assert first() is None
    assert (sys.getswitchinterval(), gc.get_threshold()) == settings


async def test_collections_stay_small_until_the_last_of_a_job_and_a_report_ends(monkeypatch):
    monkeypatch.setattr(background, "_heap", background._Heap())
    usual, began, may_end = gc.get_threshold(), threading.Event(), threading.Event()

    def job():
        began.set()
        may_end.wait(30)

    def report():
        may_end.set()
        asyncio.run_coroutine_threadsafe(asyncio.wait([running]), loop).result(30)
        return gc.get_threshold()

    loop, running = asyncio.get_running_loop(), asyncio.create_task(background.in_background(job))
    await until(began.is_set)
    assert await asyncio.to_thread(background.run_report, report) == background._JOB_THRESHOLDS
    assert gc.get_threshold() == usual


def test_a_full_collection_waits_for_reports_but_not_for_ever(monkeypatch):
    heap, collections = background._Heap(), []
    monkeypatch.setattr(background, "_heap", heap)
    monkeypatch.setattr(gc, "collect", lambda: collections.append(1))

    def is_collected_after(young_collections):
        collections.clear()
        monkeypatch.setattr(gc, "get_count", lambda: (0, 0, young_collections))
        heap.after_job(sys.getallocatedblocks())
        return bool(collections)

    assert is_collected_after(20)
    assert not background.run_report(lambda: is_collected_after(20))
    assert background.run_report(lambda: is_collected_after(500))
    monkeypatch.setattr(background, "_REPORT_LINGERS_SECONDS", 0)
    background.run_report(list)
    assert is_collected_after(20)


async def test_memory_that_calls_take_does_not_cause_a_full_collection(monkeypatch):
    heap = background._Heap()
    monkeypatch.setattr(background, "_heap", heap)
    monkeypatch.setattr(background, "LARGE_JOB_BLOCKS", 1000)
    # With no clean blocks on record, all of this process counts as growth.
    await background.in_background(lambda: [object() for _ in range(5000)])
    assert heap._largest_growth >= 1000
    assert heap._clean_blocks == 0
