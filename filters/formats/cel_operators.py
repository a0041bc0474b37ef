"""`%CEL(...)%`, `%TYPED_CEL(...)%` and the CEL log filter. Imported only when config has one."""

from collections.abc import Callable
from typing import Any

from envoy.config.accesslog.v3.accesslog_pb2 import ExtensionFilter
from envoy.extensions.access_loggers.filters.cel.v3.cel_pb2 import ExpressionFilter

from filters.cel import printing
from filters.cel.errors import EvaluationError
from filters.cel.expression import CONFIG_FIELDS, compile_for_output
from filters.core.chain.context import options_in_force
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import required

_FIELDS = Fields({ExpressionFilter: "expression cel_config"}, CONFIG_FIELDS)


def read_operator(text: str, where: Where, is_typed: bool) -> Callable[[Exchange], Any]:
    evaluate = compile_for_output(text, where, options_in_force()).evaluate
    return _none_on_error(evaluate, printing.as_json if is_typed else printing.as_text)


def read_filter(extension: ExtensionFilter, where: Where) -> Callable[[Exchange], bool]:
    config = unpack(extension.typed_config, where := where / "typed_config", (ExpressionFilter,))
    _FIELDS.check(config, where)
    text = required(config, "expression", where)
    evaluate = compile_for_output(text, where / "expression", options_in_force(), config.cel_config).evaluate
    result_of = _none_on_error(evaluate, lambda result: result)
    return lambda call: result_of(call) is True


def _none_on_error(
    evaluate: Callable[[Exchange], Any], finish: Callable[[Any], Any]
) -> Callable[[Exchange], Any]:
    def get(call: Exchange) -> Any:
        try:
            return finish(evaluate(call))
        except EvaluationError:
            return None

    return get
