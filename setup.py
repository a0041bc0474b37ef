"""Compiles the path of a call with mypyc where that works. Elsewhere the same source runs as it is."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

# By package; "*" is every module in it.
COMPILED = {
    "proxy/stream": "*",
    "proxy/http1": "bodies client engine parsing server writing",
    "proxy/http2": "*",
    "proxy/upstream": "attempts balancers cancellations cluster fetch hashing "
    "policies grpc_timeout host connection pool "
    "receiver replay request side_call stats",
    "proxy/net": "buffers connection handshakes hello lifetime network tls",
    "proxy/downstream": "connection opening",
    "proxy/call": "books call clock generation holdings mirror obstacles refusals stats tunnel",
    "proxy/telemetry": "spans trace",
    "filters/matcher": "index lookups prefixes",
    "filters/web": "rewriting",
    "filters/core/reading": "regex_sets",
    "filters/routing": "admission origin path_index paths request_ids route table timeouts tracing",
    "filters/core/chain": "body exchange",
    "filters/core/base": "call framing header_messages headers message_counts metrics otlp phase timers",
}
# The build's environment lacks most dependencies, and only the compiled modules' own errors matter.
TYPE_CHECK = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]


class AllOrNothing(build_ext):
    """The modules call one another directly, so some of them compiled would be worse than none."""

    def run(self):
        try:
            super().run()
        except (BaseError, CCompilerError) as error:
            self.warn(f"Matchgate stays uncompiled: {error}")
            for output in self.get_outputs():
                Path(output).unlink(missing_ok=True)

    def build_extensions(self):
        # Nearly all the C files belong to one extension, which setuptools would give a single core.
        compile_files = self.compiler.compile

        def compile_in_parallel(sources, **options):
            largest_first = sorted(sources, key=os.path.getsize, reverse=True)
            return list(pool.map(lambda source: compile_files([source], **options)[0], largest_first))

        self.compiler.compile, self.parallel = compile_in_parallel, True
        with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
            super().build_extensions()


def modules():
    for package, names in COMPILED.items():
        if names == "*":
            yield from sorted(map(str, Path(package).glob("[a-z]*.py")))
        else:
            yield from (f"{package}/{name}.py" for name in names.split())


def extensions():
    # Only for a wheel: in an editable install, a compiled module would hide every edit of its source.
    if "bdist_wheel" not in sys.argv or os.environ.get("MATCHGATE_COMPILE") == "0":
        return []
    from mypyc.build import mypycify

    built = mypycify(
        [*TYPE_CHECK, *modules()],
        group_name="proxy.compiled",
        multi_file=True,
        opt_level=os.environ.get("MYPYC_OPT_LEVEL", "2"),
        debug_level="0",
    )
    # mypyc puts the group's headers where only one of its C files would find them.
    built[0].include_dirs.append("build/proxy")
    # So that a call into another C file, or into Python, is as direct as it can be.
    built[0].extra_compile_args += ["-fvisibility=hidden", "-fno-plt"]
    return built


setup(ext_modules=extensions(), cmdclass={"build_ext": AllOrNothing})
