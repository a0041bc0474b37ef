"""Writes type stubs for xds-protos, which ships none, from the descriptors in its modules.

Usage: python .ci/proto_stubs.py FOLDER
"""

import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

from google.protobuf.compiler.plugin_pb2 import CodeGeneratorRequest, CodeGeneratorResponse
from google.protobuf.descriptor import FileDescriptor


def installed_files() -> list[FileDescriptor]:
    paths = [path for path in metadata.files("xds-protos") or () if path.name.endswith("_pb2.py")]
    modules = [path.with_suffix("").parts for path in paths if path.parts[0] != "test"]
    return [import_module(".".join(parts)).DESCRIPTOR for parts in modules]


def request_for(files: list[FileDescriptor]) -> CodeGeneratorRequest:
    request = CodeGeneratorRequest(file_to_generate=[file.name for file in files], parameter="quiet")
    pending, seen = list(files), set()
    while pending:
        file = pending.pop()
        if file.name not in seen:
            seen.add(file.name)
            request.proto_file.add().ParseFromString(file.serialized_pb)
            pending += file.dependencies
    return request


def main(folder: Path) -> None:
    request = request_for(installed_files()).SerializeToString()
    plugin = [sys.executable, "-c", "from mypy_protobuf.main import main; main()"]
    output = subprocess.run(plugin, input=request, stdout=subprocess.PIPE, check=True).stdout
    for file in CodeGeneratorResponse.FromString(output).file:
        stub = folder / file.name
        stub.parent.mkdir(parents=True, exist_ok=True)
        stub.write_text(file.content)
        # `google` stays a namespace, or it would hide the stubs of google.protobuf.
        for package in Path(file.name).parents[:-1]:
            if package != Path("google"):
                (folder / package / "__init__.pyi").touch()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
