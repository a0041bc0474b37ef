"""Builders for matchers, and for the filters that are mostly one."""

from envoy.config.rbac.v3.rbac_pb2 import Action
from google.protobuf import json_format
from xds.type.matcher.v3.matcher_pb2 import Matcher

from config.loading.types import import_types_in
from filters.cel.expression import compile_text
from filters.core.base.call import Call
from filters.core.reading.errors import Where
from filters.matcher.compiler import MatcherSpec, compile_matcher
from tests.support.configs import extension, typed
from tests.support.fakes import grpc_headers, new_context

HTTP = "envoy.extensions.filters.http."
RBAC = HTTP + "rbac.v3.RBAC"
WITH_MATCHER = "envoy.extensions.common.matching.v3.ExtensionWithMatcher"

CEL_INPUT = extension("input", "xds.type.matcher.v3.HttpAttributesCelMatchInput")
COMPOSITE = extension("composite", HTTP + "composite.v3.Composite")
SKIP = {"action": extension("skip", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")}

# Each action stands for its name.
NAMES = MatcherSpec({Action: lambda action, name, where: action.name}, keep_matching=True)


def header_input(name):
    return extension("input", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=name)


def query_input(name):
    return extension("input", "envoy.type.matcher.v3.HttpRequestQueryParamMatchInput", query_param=name)


def network_input(name):
    return extension("input", f"envoy.extensions.matching.common_inputs.network.v3.{name}Input")


def value(source, **string_matcher):
    return {"single_predicate": {"input": source, "value_match": string_matcher}}


def header(name, **string_matcher):
    return value(header_input(name), **string_matcher)


def regex(pattern):
    return {"google_re2": {}, "regex": pattern}


def cel(text=None, **expression):
    expression = expression if text is None else {"cel_expr_string": text}
    matcher = extension("cel", "xds.type.matcher.v3.CelMatcher", expr_match=expression)
    return {"single_predicate": {"input": CEL_INPUT, "custom_match": matcher}}


def checked_cel(text, **options):
    """The form that Envoy and gRPC take."""
    checked = compile_text(text, Where(), new_context(**options).options).checked()
    return cel(cel_expr_checked=json_format.MessageToDict(checked))


def all_of(*predicates):
    return {"and_matcher": {"predicate": list(predicates)}}


def any_of(*predicates):
    return {"or_matcher": {"predicate": list(predicates)}}


def negated(predicate):
    return {"not_matcher": predicate}


def action(name, verdict="ALLOW", **fields):
    return {"action": extension(name, "envoy.config.rbac.v3.Action", name=name, action=verdict), **fields}


def on_match(outcome):
    """From an action's name, a nested matcher or a whole `OnMatch`."""
    if isinstance(outcome, str):
        return action(outcome)
    return outcome if outcome.keys() & {"action", "matcher"} else {"matcher": outcome}


def _with_default(matcher, otherwise):
    return matcher if otherwise is None else {**matcher, "on_no_match": on_match(otherwise)}


def rules(*pairs, otherwise=None):
    matchers = [{"predicate": predicate, "on_match": on_match(outcome)} for predicate, outcome in pairs]
    return _with_default({"matcher_list": {"matchers": matchers}} if pairs else {}, otherwise)


def tree(source, kind, entries, otherwise=None):
    table = {"map": {key: on_match(outcome) for key, outcome in entries.items()}}
    return _with_default({"matcher_tree": {"input": source, f"{kind}_match_map": table}}, otherwise)


def cidr(text):
    address, _, length = text.partition("/")
    return {"address_prefix": address, "prefix_len": int(length)}


def ip_tree(source, *entries, otherwise=None):
    """Each entry is ranges, an outcome and whether it is exclusive."""
    ranges = [
        {"ranges": list(map(cidr, texts)), "on_match": on_match(outcome), "exclusive": exclusive}
        for texts, outcome, exclusive in entries
    ]
    custom = extension("ip", "xds.type.matcher.v3.IPMatcher", range_matchers=ranges)
    return _with_default({"matcher_tree": {"input": source, "custom_match": custom}}, otherwise)


def domain_tree(source, *entries, otherwise=None):
    domains = [{"domains": list(names), "on_match": on_match(outcome)} for names, outcome in entries]
    custom = extension("domains", "xds.type.matcher.v3.ServerNameMatcher", domain_matchers=domains)
    return _with_default({"matcher_tree": {"input": source, "custom_match": custom}}, otherwise)


def parse(config, message_class=Matcher):
    import_types_in(config)
    return json_format.ParseDict(config, message_class(), max_recursion_depth=1000)


def compiled(config, context=None, spec=NAMES, where=None, **options):
    message = parse(config) if isinstance(config, dict) else config
    return compile_matcher(message, where or Where("matcher"), context or new_context(**options), spec)


def request(headers=(), path="/test.Echo/Say", connection=None):
    return Call(grpc_headers(path, headers), connection)


def add_header(name, text, **fields):
    return {"append": {"header": {"key": name, "value": text}, **fields}}


def mutation(name="mutation", **mutations):
    return extension(name, HTTP + "header_mutation.v3.HeaderMutation", mutations=mutations)


def execute(*filters, name="run", **fields):
    config = (
        {"typed_config": filters[0]}
        if len(filters) == 1
        else {"filter_chain": {"typed_config": list(filters)}}
    )
    return {"action": extension(name, HTTP + "composite.v3.ExecuteFilterAction", **config, **fields)}


def wrapped(filter, matcher=None, field="xds_matcher"):
    return typed(WITH_MATCHER, extension_config=filter, **({} if matcher is None else {field: matcher}))


def matcher_override(matcher):
    return typed(WITH_MATCHER + "PerRoute", xds_matcher=matcher)
