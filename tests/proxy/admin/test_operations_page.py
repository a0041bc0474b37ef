"""docs/operations.md lists what the code has."""

import re

from filters.core.chain.outcome import FLAGS
from filters.formats.substitution import OPERATORS
from proxy.cli.run import command
from tests.support.processes import ROOT

PAGE = (ROOT / "docs" / "operations.md").read_text()


def test_every_flag_operator_and_response_flag_is_listed():
    flags = [flag for option in command.params for flag in option.opts]
    operators = [name.removesuffix("_WITHOUT_PORT") for name in OPERATORS]
    assert [name for name in (*flags, *operators) if not re.search(rf"`{name}[` (]", PAGE)] == []
    assert [flag for flag in FLAGS if f"| {flag} |" not in PAGE] == []


def test_every_metric_of_the_proxy_is_listed():
    code = "".join(path.read_text() for path in (ROOT / "proxy").rglob("*.py") if "demo" not in path.parts)
    names = set(re.findall(r'"(matchgate_\w+)"', code))
    assert "matchgate_calls_total" in names
    # The admin page reads those of grpc_stats, which has a page of its own.
    assert [name for name in names if f"`{name}`" not in PAGE and "_grpc_" not in name] == []
