"""mypy knows the fields of Envoy's messages."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
READER = "config/resources/http2_options.py"


@pytest.mark.skipif(not (ROOT / ".venv/stubs").is_dir(), reason="`make lint` generates the stubs")
def test_a_misspelt_field_in_a_reader_fails_mypy(tmp_path):
    source = (ROOT / READER).read_text()
    source = source.replace("http2.connection_keepalive", "http2.conection_keepalive")
    source = source.replace('HasField("max_response_headers_kb")', 'HasField("max_response_header_kb")')
    misspelt = tmp_path / "misspelt.py"
    misspelt.write_text(source)

    options = ["--cache-dir", tmp_path, "--follow-imports=silent", "--shadow-file", READER, misspelt]
    result = subprocess.run(
        [sys.executable, "-m", "mypy", *options, READER], cwd=ROOT, capture_output=True, text=True
    )

    attribute, presence = (line for line in result.stdout.splitlines() if ": error: " in line)
    assert 'has no attribute "conection_keepalive"' in attribute
    assert '"HasField"' in presence and "max_response_header_kb" in presence
    assert result.returncode == 1
