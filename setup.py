"""Compiles the HTTP/2 engines with mypyc where that works. Elsewhere the same source runs as it is."""

import os
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

MODULES = ["filters/core/base/headers.py", *sorted(map(str, Path("proxy/http2").glob("[a-z]*.py")))]


class AllOrNothing(build_ext):
    """The modules call one another directly, so some of them compiled would be worse than none."""

    def run(self):
        try:
            super().run()
        except (BaseError, CCompilerError) as error:
            self.warn(f"the HTTP/2 engine stays uncompiled: {error}")
            for output in self.get_outputs():
                Path(output).unlink(missing_ok=True)


def extensions():
    # Only for a wheel: in an editable install, a compiled module would hide every edit of its source.
    if "bdist_wheel" not in sys.argv or os.environ.get("MATCHGATE_COMPILE") == "0":
        return []
    from mypyc.build import mypycify

    return mypycify(["--config-file=", *MODULES], group_name="proxy.http2.compiled")


setup(ext_modules=extensions(), cmdclass={"build_ext": AllOrNothing})
