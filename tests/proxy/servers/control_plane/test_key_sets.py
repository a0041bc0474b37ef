"""A key set may lie in the folder before a short file names it, and after."""

from proxy.process.settings import ConfigFlags
from proxy.servers.control_plane.folder import Folder


def test_a_key_set_that_no_file_names_is_left_out(tmp_path):
    (tmp_path / "policy.yaml").write_text("matchgate: 1\nlisten: 127.0.0.1:1\nbackends: {a: 127.0.0.1:2}\n")
    folder = Folder(tmp_path, ConfigFlags().environment())
    without = folder.load()
    (tmp_path / "keys.json").write_text('{"keys": []}')
    assert folder.load() == without
