"""Keeping the config's credentials out of explanations and descriptions, which quote rules and headers."""

from collections.abc import Iterable

from config.loading.concealing import concealer, secrets_in
from config.loading.kinds import Kind, Resource
from filters.core.chain.api import Step
from filters.core.chain.explanation import rewrite

_KINDS_WITH_RULES = (Kind.LISTENER, Kind.ROUTES, Kind.EXTENSION)


class Secrets:
    """Slow on a large config, so it is for use off the event loop, by one thread at a time."""

    def __init__(self) -> None:
        self._by_resource: dict[Resource, set[str]] = {}

    def hide(self, steps: list[Step], resources: Iterable[Resource]) -> None:
        known = self._by_resource
        self._by_resource = {
            each: known[each] if each in known else secrets_in(each)
            for each in set(resources)
            if each.key.kind in _KINDS_WITH_RULES
        }
        texts: dict[str, str] = {}
        rewrite(steps, lambda text: texts.setdefault(text, text))
        secrets = (secret for found in self._by_resource.values() for secret in found)
        rewrite(steps, concealer(secrets, "\n".join(texts)))
