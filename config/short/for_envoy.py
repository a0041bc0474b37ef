"""What Envoy cannot do of a short file, and what it does differently."""

from collections.abc import Sequence

from config.short.form import Form
from config.short.limits import MAX_BUCKETS
from config.short.repeats import repeatable
from config.short.rules import Rule
from config.short.shapes import Source, Text


def check_for_envoy(form: Form, rules: Sequence[Rule], source: Source) -> None:
    if form.tls:
        source.warn(form.tls.spot, "Envoy reads these files once, at its start")
    if form.log:
        source.warn(form.log.spot, "Envoy's lines have no `rule`; for a deny, `reason` names it")
    if form.web and "schema" in form.spots:
        source.warn(form.web.spot, "Envoy passes a Connect client's JSON on, so pages need useBinaryFormat")
    for rule in rules:
        _check_entry(rule, source)
        for condition in rule.conditions:
            spot = condition.written.spot
            if condition.reads_message:
                source.fail(spot, "Envoy cannot read message")
            elif not condition.is_restricted:
                source.fail(spot, "Envoy's CEL has no macros, string(), concatenation or extension libraries")
            elif condition.may_concatenate:
                source.warn(
                    spot, "Envoy cannot join strings or lists, so there + works only on numbers and times"
                )
            elif condition.reads_any_header:
                source.warn(spot, "if a header is repeated, Envoy tests only the joined value")
            elif rule.entry.deny and not condition.header_values.isdisjoint(repeatable(rule)):
                source.warn(spot, "if a header is repeated, Envoy refuses the call, whatever the copies say")


def _check_entry(rule: Rule, source: Source) -> None:
    entry, tree = rule.entry, source.tree
    if entry.python:
        source.fail(entry.python.spot, "Envoy cannot run a Python filter")
    if entry.envoy:
        for key, value in tree.entries(entry.envoy.node):
            if tree.texts[key] == "type_url" and tree.texts[value].rpartition("/")[2].startswith(
                "matchgate."
            ):
                source.fail(entry.envoy.spot, "Envoy does not have this filter of Matchgate's")
    if entry.limit and entry.per:
        cause = f"past {MAX_BUCKETS:,} values Envoy forgets the oldest bucket, even if it is spent"
        source.warn(entry.spot_of("per"), cause)
    for issuer in entry.jwt:
        if isinstance(issuer.jwks, Text):
            source.warn(issuer.jwks.spot, "Envoy reads this file once, at its start")
