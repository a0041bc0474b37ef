"""Keeping the addresses of a DNS cluster current."""

import asyncio
import logging
import socket
from collections.abc import Callable, Sequence
from dataclasses import replace

from config.resources.clusters.cluster import Dns
from config.resources.clusters.endpoints import Endpoint
from filters.core.reading.addresses import Address, normal_ip

# While a name has no address at all, it is asked for at least this often.
_RETRY_SECONDS = 1.0

_ONLY = {"V4_ONLY": socket.AF_INET, "V6_ONLY": socket.AF_INET6}
_PREFERRED = {"AUTO": socket.AF_INET6, "V4_PREFERRED": socket.AF_INET}

_log = logging.getLogger(__name__)


async def follow_names(
    endpoints: Sequence[Endpoint],
    dns: Dns,
    known: dict[str, list[str]],
    publish: Callable[[list[Endpoint]], None],
) -> None:
    """Publishes the resolved endpoints until it is cancelled. A failed look-up keeps what is `known`."""
    names = list(
        {e.address.host for e in endpoints if not e.address.is_unix and not normal_ip(e.address.host)}
    )
    for name in known.keys() - names:
        del known[name]
    failing: set[str] = set()
    while True:
        answers = await asyncio.gather(*(resolve(name, dns.family) for name in names), return_exceptions=True)
        for name, answer in zip(names, answers, strict=True):
            if isinstance(answer, BaseException):
                if name not in failing:
                    _log.warning("cannot resolve %r: %s", name, getattr(answer, "strerror", answer))
                failing.add(name)
                continue
            failing.discard(name)
            # A logical cluster keeps its address while that is still in the answer.
            kept = [ip for ip in known.get(name, ()) if ip in answer]
            known[name] = (kept or answer[:1]) if dns.logical else sorted(answer)
        publish([found for e in endpoints for found in _expand(e, known, e.address.host in names)])
        await asyncio.sleep(dns.refresh if len(known) == len(names) else min(dns.refresh, _RETRY_SECONDS))


async def resolve(name: str, family: str) -> list[str]:
    """Raises OSError."""
    only = _ONLY.get(family, socket.AF_UNSPEC)
    answers = await asyncio.get_running_loop().getaddrinfo(name, None, family=only, type=socket.SOCK_STREAM)
    preferred = [answer for answer in answers if answer[0] == _PREFERRED.get(family)]
    return list(dict.fromkeys(str(answer[4][0]) for answer in preferred or answers))


def _expand(endpoint: Endpoint, known: dict[str, list[str]], is_name: bool) -> list[Endpoint]:
    if not is_name:
        return [endpoint]
    name, port, _ = endpoint.address
    hostname = endpoint.hostname or name
    return [replace(endpoint, address=Address(ip, port), hostname=hostname) for ip in known.get(name, ())]
