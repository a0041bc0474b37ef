import subprocess
import sys

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from config.loading import types
from config.loading.types import find_message_class, message_names
from tests.support.processes import ROOT


def test_a_module_need_not_be_where_its_package_says(tmp_path, monkeypatch):
    file = FileDescriptorProto(name="stray.proto", package="xds.stray.v3", message_type=[{"name": "Stray"}])
    (tmp_path / "stray_pb2.py").write_text(
        "from google.protobuf import descriptor_pool\n"
        f"DESCRIPTOR = descriptor_pool.Default().AddSerializedFile({file.SerializeToString()!r})"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(types, "_modules_by_folder", lambda: {"xds.elsewhere": ["stray_pb2"]})
    monkeypatch.setattr(types, "message_names", message_names.__wrapped__)
    monkeypatch.setattr(types, "_roots", lambda: {"xds"})
    assert find_message_class("xds.stray.v3.Stray").DESCRIPTOR.name == "Stray"


def test_every_message_is_found_by_a_fresh_process():
    names = sorted(message_names())
    assert len(names) > 2000
    script = (
        "import sys; from config.loading.types import find_message_class as find\n"
        "print([name for name in sys.stdin.read().split() if find(name).DESCRIPTOR.full_name != name])"
    )
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, input="\n".join(names), capture_output=True, text=True, cwd=ROOT)
    assert (result.stdout, result.stderr) == ("[]\n", "")


@pytest.mark.parametrize(
    "name",
    ["", ".", "envoy", "envoy..A", "envoy.nope.v3.A", "this.A", "antigravity", "a\0b", "\udcff", "a" * 10**5],
    ids=range(10),
)
def test_other_names_find_and_import_nothing(name):
    assert find_message_class(name) is None
    assert not {"this", "antigravity"} & set(sys.modules)
