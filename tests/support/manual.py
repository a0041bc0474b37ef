"""The manual's pages, and the code blocks in them."""

import re
import textwrap

from tests.support.processes import ROOT

PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(text, language):
    return [textwrap.dedent(found[3]) for found in FENCE.finditer(text) if found[2] == language]


def files_in(text):
    """The YAML blocks whose first line names a file, by that name."""
    named = (re.match(r"# (\w+\.yaml)\n.*", block, re.DOTALL) for block in blocks(text, "yaml"))
    return {found[1]: found[0] for found in named if found}


def commands_in(text):
    """The lines of shell blocks that run Matchgate."""
    lines = (line for block in blocks(text, "sh") for line in block.splitlines())
    return [line for line in lines if line.startswith("matchgate ")]
