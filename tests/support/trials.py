"""Cases for `matchgate test`."""

import asyncio

from config.build.bootstrap import load_bootstrap
from proxy.process.settings import ConfigFlags
from proxy.tools.trial.bench import Bench
from proxy.tools.trial.cases import read_cases
from proxy.tools.trial.coverage import Coverage
from proxy.tools.trial.running import run_case
from tests.support.short_files import write


def as_case(call, status, **more):
    """Of a `ShortCall`."""
    token = {} if call.claims is None else {"jwt": call.claims | ({} if call.is_for_us else {"aud": "other"})}
    return {"call": call.method, "headers": call.headers, **token, "expect": status, **more}


def statuses_in_turn(path, cases):
    """As in a running proxy, each call finds the limits as the earlier ones left them."""
    bench = Bench(load_bootstrap(path), ConfigFlags())
    read, coverage = read_cases(write(path.parent, cases, "cases.yaml"), bench), Coverage(bench)

    async def run():
        return [(await run_case(bench, case, coverage))[0].status.name for case in read]

    return asyncio.run(run())
