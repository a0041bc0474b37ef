"""What must hold of any input to the web filters' parsers. For the property tests and the fuzzer."""

import base64
import re

from filters.core.base.framing import FrameEdges
from filters.web.base64_stream import Base64Reader
from filters.web.transcoder.templates import Paths, parse_template

_GROUP = re.compile(rb"[A-Za-z0-9+/]{2}(?:[A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)")


def check_base64(pieces):
    text = b"".join(pieces)
    groups = [text[at : at + 4] for at in range(0, len(text), 4)]
    expected = b"".join(map(base64.b64decode, groups)) if all(map(_GROUP.fullmatch, groups)) else None
    reader = Base64Reader()
    try:
        decoded = b"".join(reader.feed(piece, False) for piece in pieces) + reader.feed(b"", True)
    except ValueError:
        decoded = None
    assert decoded == expected


def check_edges(pieces):
    body, ends = b"".join(pieces), [0]
    while ends[-1] + 5 <= len(body):
        ends.append(ends[-1] + 5 + int.from_bytes(body[ends[-1] + 1 : ends[-1] + 5]))
    edges, fed = FrameEdges(), 0
    for piece in pieces:
        fed += len(piece)
        assert edges.feed(piece) == (fed in ends)


def check_template(text, path):
    """Against a regular expression made from the template."""
    try:
        template = parse_template(text)
    except ValueError:
        return
    parts = [
        {b"*": rb"/[^/]*", b"**": rb"(?:/[^/]*)*"}.get(s) or re.escape(b"/" + s) for s in template.segments
    ]
    for each in template.variables:
        parts[each.start] = b"(" + parts[each.start]
        parts[each.stop - 1] += b")"
    ending = b":" + template.verb if template.verb else b""
    expected = (
        re.fullmatch(b"".join(parts), path.removesuffix(ending).rstrip(b"/"))
        if path.endswith(ending)
        else None
    )
    paths = Paths()
    paths.add(b"GET", template, "found")
    found, segments = paths.find(b"GET", path)
    assert bool(found) == bool(expected)
    if found:
        values = template.values(segments, b"/")
        assert b"%" in path or values == [group[1:] for group in expected.groups()]
