"""A checked and compiled shape, shared by all expressions that differ only in their literals."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from filters.cel import types
from filters.cel.analysis import Analysis, always_fails
from filters.cel.checker import check
from filters.cel.environment import Environment
from filters.cel.errors import CompileError, EvaluationError
from filters.cel.generator import generate
from filters.cel.module import Bind
from filters.cel.tree import Node

MAX_TEMPLATES = 256

Result = Literal["bool", "string", "any"]


class Template:
    def __init__(self, root: Node, environment: Environment, result: Result) -> None:
        self.root = root
        self.findings = check(root, environment)
        self.type = types.decided(self.findings.types[root.id])
        if result != "any" and types.join(self.type, types.SCALARS[result]) is None:
            raise CompileError(f"the expression must give a {result}, not {self.type}", node=root.id)
        self.analysis = Analysis(root, self.findings, environment.attributes)
        self.environment = environment
        self.is_metered = environment.is_metered(root)
        self.result = result
        self._bind = generate(root, environment, result, fold=True)
        self._bind_unfolded: Bind | None = None

    def bind(self, literals: Sequence[Any], warn: Callable[[str], None]) -> Callable[..., Any]:
        for warning in self.analysis.futile_parts(literals):
            warn(warning)
        if not self.analysis.hidden_headers(literals):
            try:
                return self._bind(literals)
            except EvaluationError as error:
                # A part such as int('a') can only fail. CEL allows that: it has to fail when it is run.
                warn(always_fails(error))
        if self._bind_unfolded is None:
            self._bind_unfolded = generate(self.root, self.environment, self.result, fold=False)
        return self._bind_unfolded(literals)


def template_for(root: Node, environment: Environment, result: Result) -> Template:
    templates = environment.templates
    template: Template | None = templates.get((root, result))
    if template is None:
        if len(templates) >= MAX_TEMPLATES:
            templates.clear()
        template = templates[root, result] = Template(root, environment, result)
    return template
