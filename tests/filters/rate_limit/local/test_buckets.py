import os
import random
import subprocess
import sys
import tempfile

import pytest

from filters.rate_limit.common.limit import Limit
from filters.rate_limit.local import buckets, shared_table
from filters.rate_limit.local.buckets import KeyedBuckets, SingleBucket
from filters.rate_limit.local.shared_table import SharedKeyedBuckets, SharedSingleBucket, attach
from tests.support.processes import ROOT
from tests.support.ratelimit import Clock

SLOW = Limit(3, 4096.0)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch, buckets, shared_table)


@pytest.fixture
def fd():
    with tempfile.TemporaryFile() as file:
        yield file.fileno()


@pytest.fixture(params=["one process", "workers"])
def make(request, fd):
    def make(limit, capacity=0, name=b"limit"):
        if request.param == "one process":
            return KeyedBuckets(limit, capacity) if capacity else SingleBucket(limit)
        table = attach(fd)
        return (
            SharedKeyedBuckets(limit, table, name, capacity)
            if capacity
            else SharedSingleBucket(limit, table, name)
        )

    return make


def drain(bucket, key=b""):
    return sum(bucket.take(key) for _ in range(20))


@pytest.mark.parametrize("capacity", [0, 100])
def test_a_bucket_starts_full_and_refills_evenly_up_to_its_size(make, clock, capacity):
    bucket = make(Limit(4, 0.5), capacity)
    assert (bucket.debt(), drain(bucket), bucket.debt()) == (0, 4, 2.0)
    clock.now += 1.25
    assert drain(bucket) == 2
    clock.now += 100
    assert not bucket.take(tokens=5)
    assert bucket.take(tokens=3)
    assert drain(bucket) == 1


def test_one_token_is_there_whatever_the_rounding(make):
    assert all(make(Limit(1, 0.1 * n), name=b"%d" % n).take() for n in range(1, 200))


def test_keys_have_buckets_of_their_own_however_long(make):
    keyed = make(SLOW, 1000)
    keys = [b"", b"a", b"x" * 5000 + b"1", b"x" * 5000 + b"2"]
    assert [drain(keyed, key) for key in keys] == [3] * 4
    assert all(keyed.debt(key) > 8192 for key in keys)


def test_cycling_through_keys_refills_nobody_and_shares_one_allowance(make):
    keyed = make(SLOW, 5)
    assert drain(keyed, b"spent") == 3
    assert sum(keyed.take(b"%d" % n) for n in range(1000)) == 4 + 3
    assert drain(keyed, b"spent") == 0


def test_full_buckets_make_room(make, clock):
    keyed = make(Limit(2, 1.0), 3)
    for generation in range(5):
        assert [drain(keyed, b"%d %d" % (generation, n)) for n in range(3)] == [2] * 3
        clock.now += 2


@pytest.mark.parametrize("seed", range(5))
def test_no_key_ever_gets_more_than_a_bucket_of_its_own_would_give(make, clock, seed):
    chance, limit = random.Random(seed), Limit(3, 1.0)
    keyed, own, allowed = make(limit, 4), {}, 0
    for _ in range(2000):
        clock.now += chance.choice([0, 0, 0, 0.125, 0.5])
        key = b"%d" % chance.randrange(9)
        if keyed.take(key):
            allowed += 1
            assert own.setdefault(key, SingleBucket(limit)).take()
    assert allowed > 750  # of the 1,250 or so that five buckets earn meanwhile


def test_a_flood_of_keys_leaves_other_limits_alone(make):
    flooded, other, fixed = make(SLOW, 200, b"flooded"), make(SLOW, 200, b"other"), make(SLOW, 0, b"fixed")
    assert sum(flooded.take(b"%d" % n) for n in range(5000)) < 250
    assert (drain(fixed), [drain(other, b"%d" % n) for n in range(20)]) == (3, [3] * 20)


def test_a_full_directory_refuses_new_keys_and_spares_fixed_buckets(fd, monkeypatch):
    monkeypatch.setattr(shared_table, "PAGES", shared_table.ROW)
    limits = [SharedKeyedBuckets(SLOW, attach(fd), b"%d" % n, 1) for n in range(40)]
    assert [limit.take(b"key") for limit in limits] == [True] * 32 + [False] * 8
    assert drain(SharedSingleBucket(SLOW, attach(fd), b"fixed")) == 3


WORKER = """
import sys
from filters.rate_limit.local.shared_table import *
table, limit = attach(int(sys.argv[1])), Limit(int(sys.argv[2]), 4096.0)
single, keyed = SharedSingleBucket(limit, table, b"single"), SharedKeyedBuckets(limit, table, b"keyed", 100)
print("ready", flush=True)
input()
"""


def start_worker(fd, size, script):
    command = [sys.executable, "-c", WORKER + script, str(fd), str(size)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, cwd=ROOT, pass_fds=[fd], stdin=pipe, stdout=pipe, text=True, bufsize=1)


def release(workers):
    assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * len(workers)
    for worker in workers:
        worker.stdin.write("\n")


def test_racing_workers_spend_each_token_once(fd):
    script = "print(*map(sum, zip(*((single.take(), keyed.take(b'k')) for _ in range(15000)))))"
    workers = [start_worker(fd, 30000, script) for _ in range(3)]
    release(workers)
    counts = [map(int, worker.communicate()[0].split()) for worker in workers]
    assert list(map(sum, zip(*counts, strict=True))) == [30000, 30000]


def test_killed_workers_leave_no_lock_and_no_refill_behind(fd):
    spend = "[(single.take(), keyed.take(b'k')) for _ in range(5)]\n"
    churn = "print(flush=True)\nwhile True: keyed.take(os.urandom(4)), single.take()"
    hold = "table.lock(single._row); print(flush=True); input()"
    for script in (churn, hold):
        with start_worker(fd, 5, spend + script) as worker:
            release([worker])
            worker.stdout.readline()
            worker.kill()
    restarted = start_worker(fd, 5, "print(single.take(), keyed.take(b'k'))")
    release([restarted])
    assert restarted.communicate()[0] == "False False\n"
    assert drain(SharedSingleBucket(SLOW, attach(fd), b"new")) == 3
    assert os.fstat(fd).st_size == shared_table.FILE_BYTES
