"""The entries of `filters`, checked against one another and against the schema."""

from collections import Counter
from dataclasses import dataclass

from config.short.conditions import Condition, check_types, read_condition
from config.short.form import VERBS_OF_OPTION, Entry, Form
from config.short.protos import Protos
from config.short.shapes import Source, Text
from config.short.values import Endpoint

_MAX_NAME_LENGTH = 80
_CLIENT_IP = "source.address.substring(0, source.address.lastIndexOf(':'))"
# Of the filters that the expansion adds by itself.
_RESERVED_PREFIX = "envoy.filters."
_OTHER_METHODS = " (methods outside the schema)"
_REPEATS = " (repeated header)"
_SUFFIXES = (_OTHER_METHODS, _REPEATS)


@dataclass(frozen=True, slots=True)
class Rule:
    """`name` is that of its filter. By default it comes from the verb, so that moving it keeps its state."""

    name: str
    entry: Entry
    when: Condition | None
    unless: Condition | None
    per: tuple[Condition, ...]

    @property
    def conditions(self) -> list[Condition]:
        return [each for each in (self.when, self.unless, *self.per) if each is not None]

    @property
    def reads_message(self) -> bool:
        return any(each.reads_message for each in self.conditions)

    @property
    def name_for_other_methods(self) -> str:
        """Of the second filter of a deny that reads `message`, for the methods whose type is unknown."""
        return self.name + _OTHER_METHODS

    @property
    def name_for_repeats(self) -> str:
        """Of the filter that refuses a call which repeats a header that the entry reads."""
        return self.name + _REPEATS


def read_rules(form: Form, protos: Protos | None, source: Source) -> list[Rule]:
    rules, has_jwt = [], False
    for entry, name in zip(form.filters, _names(form, source), strict=True):
        for option, verbs in VERBS_OF_OPTION.items():
            if option in entry.spots and entry.verb and entry.verb not in verbs:
                source.fail(
                    entry.spots[option], f"this goes with {' or '.join(verbs)}, not with {entry.verb}"
                )
        if protos is not None:
            for pattern in entry.method:
                protos.check(pattern, source)
        reader = _ConditionReader(form, entry, protos, source, has_jwt)
        when, unless = reader.read(entry.when), reader.read(entry.unless)
        per = tuple(filter(None, (reader.read(text, is_key=True) for text in entry.per)))
        for key in per:
            _check_key(key, source)
        has_jwt |= "jwt" in entry.spots
        if entry.verb:
            rules.append(Rule(name, entry, when, unless, per))
    return rules


def _check_key(key: Condition, source: Source) -> None:
    if key.is_collection or key.path in (("jwt",), ("request", "headers")):
        cause = "all lists and maps would share one bucket; for several keys, make per a list of expressions"
        source.fail(key.written.spot, cause)
    elif key.path == ("source", "address"):
        cause = "this ends with the port, so each connection has a bucket; the IP address alone is"
        source.warn(key.written.spot, f"{cause} {_CLIENT_IP}")


@dataclass(frozen=True, slots=True)
class _ConditionReader:
    form: Form
    entry: Entry
    protos: Protos | None
    source: Source
    has_jwt: bool

    def read(self, text: Text | None, is_key: bool = False) -> Condition | None:
        condition = None if text is None else read_condition(text, self.source)
        if condition is None:
            return None
        if condition.reads_jwt and not self.has_jwt:
            self.source.fail(condition.written.spot, "this reads jwt, but there is no jwt entry above it")
        if condition.reads_message:
            return condition if self._fits_its_messages(condition) else None
        return condition if check_types(condition, "any" if is_key else "bool", self.source) else None

    def _fits_its_messages(self, condition: Condition) -> bool:
        entry, protos, spot = self.entry, self.protos, condition.written.spot
        if "deny" not in entry.spots:
            self.source.fail(spot, "only a deny can read message")
        elif "schema" not in self.form.spots:
            self.source.fail(spot, "reading message needs a schema: add `schema: FILE` at the top")
        elif "method" not in entry.spots:
            self.source.fail(spot, "reading message needs a method in this entry, which gives its type")
        elif protos is not None and entry.method:
            if not (methods := protos.matching(entry.method)):
                self.source.fail(spot, "the schema has no method of this entry, so message has no type")
            by_type = {protos.schema.inputs[method]: method for method in methods}
            fits = (check_types(condition, "bool", self.source, protos.schema, m) for m in by_type.values())
            return bool(methods) and all(fits)
        return False


def policy_id(name: str) -> str:
    """A name as RBAC puts it between brackets in a reply's reason."""
    return "_".join(name.replace("]", ")").split())


def _names(form: Form, source: Source) -> list[str]:
    lines: dict[str, int] = {}
    for given in filter(None, (entry.name for entry in form.filters)):
        if policy_id(given) in lines:
            source.fail(given.spot, f"the entry on line {lines[policy_id(given)]} has this name too")
        elif given.startswith(_RESERVED_PREFIX) or policy_id(given).endswith((*map(policy_id, _SUFFIXES),)):
            source.fail(given.spot, "this name is kept for the filters that Matchgate adds")
        lines.setdefault(policy_id(given), given.spot.line)
    names, seen = [], Counter[str]()
    for entry in form.filters:
        name = usual = str(entry.name or _usual_name(entry))
        while entry.name is None and policy_id(name) in lines:
            seen[usual] += 1
            name = f"{usual} #{seen[usual] + 1}"
        lines[policy_id(name)] = entry.spot.line
        names.append(name)
    return names


def _usual_name(entry: Entry) -> str:
    value = getattr(entry, entry.verb or "deny")
    if entry.limit:
        value = entry.limit.text
    elif isinstance(value, Endpoint):
        value = str(value.address)
    if not isinstance(value, str):
        return entry.verb
    words = "".join(c if c.isprintable() else " " for c in value[:_MAX_NAME_LENGTH]).split()
    return " ".join([f"{entry.verb}:", *words]).removesuffix(_OTHER_METHODS).removesuffix(_REPEATS)
