"""Config files in each format, and shorthands for reading them."""

import json

import pytest
import yaml
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap

from config.loading.document import parse_document
from filters.core.reading.errors import ConfigError

ENCODINGS = {
    "utf8": ("utf-8", ""),
    "utf8-bom": ("utf-8", "\ufeff"),
    "utf16le-bom": ("utf-16-le", "\ufeff"),
    "utf16be-bom": ("utf-16-be", "\ufeff"),
    "utf16le": ("utf-16-le", ""),
    "utf16be": ("utf-16-be", ""),
    "utf32le-bom": ("utf-32-le", "\ufeff"),
    "utf32be-bom": ("utf-32-be", "\ufeff"),
    "utf32le": ("utf-32-le", ""),
    "utf32be": ("utf-32-be", ""),
}
LINE_ENDS = {"lf": "\n", "crlf": "\r\n", "cr": "\r", "crcrlf": "\r\r\n"}


def saved_as(text, encoding, line_end="lf"):
    codec, mark = ENCODINGS[encoding]
    return (mark + text.replace("\n", LINE_ENDS[line_end])).encode(codec)


def as_yaml(config):
    """Without anchors, whichever objects the config shares."""
    return yaml.dump(json.loads(json.dumps(config)), Dumper=yaml.CSafeDumper, sort_keys=False, width=1000)


def line_of(text, part):
    assert text.count(part) == 1, part
    return text[: text.index(part)].count("\n") + 1


def parse(source, message_class=Bootstrap, name="c.yaml"):
    return parse_document(source.encode() if isinstance(source, str) else source, name, message_class)


def read(source, message_class=Bootstrap, name="c.yaml"):
    document = parse(source, message_class, name)
    assert not document.problems, document.problems
    return document.message


def mistakes(source, message_class=Bootstrap, name="c.yaml"):
    return [str(problem) for problem in parse(source, message_class, name).problems]


def refusal(source, message_class=Bootstrap, name="c.yaml"):
    with pytest.raises(ConfigError) as caught:
        parse(source, message_class, name)
    return str(caught.value)
