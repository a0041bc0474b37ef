import ast

from config.loading.types import find_message_class
from config.report.supported import render, tables
from filters.core.reading.fields import Fields
from filters.core.reading.harmless import HARMLESS
from tests.support.processes import ROOT


def test_the_page_is_up_to_date():
    assert (ROOT / "docs/fields.md").read_text() == render(), (
        "run python -m config.report.supported > docs/fields.md"
    )


def test_every_table_in_the_source_is_on_the_page():
    written = 0
    for path in (
        path for package in ("config", "filters", "proxy") for path in (ROOT / package).rglob("*.py")
    ):
        calls = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
        written += sum(ast.unparse(call.func).rpartition(".")[2] == Fields.__name__ for call in calls)
    assert len({id(table) for table in tables() if vars(table) != vars(Fields())}) == written


def test_harmless_names_exist():
    for name in HARMLESS:
        message, _, field = name.rpartition(".")
        assert field in find_message_class(message).DESCRIPTOR.fields_by_name, name
