"""Keeping the addresses of a DNS cluster current. Each name is followed by itself."""

import asyncio
import logging
import random
from collections.abc import Callable, Iterable
from dataclasses import replace

from config.resources.clusters.dns import Dns, Resolver
from config.resources.clusters.endpoints import Endpoint
from filters.core.base.backoff import Backoff
from filters.core.reading.addresses import Address, normal_ip
from proxy.upstream import resolver
from proxy.upstream.pacing import Pacer

Answers = dict[str, list[str]]  # each name's addresses

_log = logging.getLogger(__name__)


def names_in(endpoints: Iterable[Endpoint]) -> set[str]:
    return {e.address.host for e in endpoints if not e.address.is_unix and not normal_ip(e.address.host)}


class NameFollower:
    """Keeps `answers` current until it is closed. A look-up that fails leaves them as they are."""

    def __init__(
        self,
        endpoints: Iterable[Endpoint],
        dns: Dns,
        answers: Answers,
        pacer: Pacer,
        on_news: Callable[[], None],
    ) -> None:
        self._endpoints = endpoints
        self._dns = dns
        self._answers = answers
        self._pacer = pacer
        self._on_news = on_news
        self._names = names_in(endpoints)
        for name in answers.keys() - self._names:
            del answers[name]
        # Those whose first look-up has yet to end.
        self.awaited = self._names - answers.keys()
        self._tasks = [asyncio.create_task(self._follow(name)) for name in self._names]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def endpoints(self) -> list[Endpoint]:
        return [found for endpoint in self._endpoints for found in self._expand(endpoint)]

    def _expand(self, endpoint: Endpoint) -> list[Endpoint]:
        name, port, is_unix = endpoint.address
        if is_unix:
            return [endpoint]
        hostname = endpoint.hostname or name
        ips = self._answers.get(name, ()) if name in self._names else [name]
        found = [Address(ip, port) for ip in ips]
        if self._dns.logical and found:
            return [replace(endpoint, address=found[0], fallbacks=tuple(found[1:]), hostname=hostname)]
        return [replace(endpoint, address=address, hostname=hostname) for address in found]

    async def _follow(self, name: str) -> None:
        dns = self._dns
        backoff = None if dns.failure_backoff is None else Backoff(*dns.failure_backoff)
        last_fault = ""
        while True:
            await self._pacer.turn()
            known = self._answers.get(name)
            try:
                records = await resolver.resolve(name, dns.family, dns.resolver or Resolver())
                fault = "" if records else "it has no address"
                # A logical cluster has nothing better than its last address.
                has_failed = dns.logical and not records
            except OSError as error:
                records, fault, has_failed = [], error.strerror or str(error), True
            if fault and fault != last_fault:
                _log.warning("cannot resolve %r: %s", name, fault)
            last_fault = fault
            if not has_failed:
                self._answers[name] = self._in_order([record.ip for record in records], known or [])
            if name in self.awaited or self._answers.get(name) != known:
                self.awaited.discard(name)
                self._on_news()

            if has_failed:
                delay = dns.refresh if backoff is None else backoff.next_delay()
            else:
                ttl = min((record.ttl for record in records), default=0) if dns.respects_ttl else 0
                delay = (ttl if ttl > 0 else dns.refresh) + random.uniform(0, dns.jitter)
                if backoff is not None:
                    backoff.reset()
            await asyncio.sleep(delay)

    def _in_order(self, ips: list[str], known: list[str]) -> list[str]:
        """The same for every shuffle of an answer. A logical host keeps its address while that is in it."""
        if not self._dns.logical:
            return sorted(set(ips))
        return list(dict.fromkeys([*(ip for ip in known if ip in ips), *ips]))
