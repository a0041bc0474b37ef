"""Loads a filter's file and finds its hooks. Each mistake is reported with its file and line."""

import difflib
import importlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from filters.core.reading.errors import ConfigError, Problem, Problems, did_you_mean
from filters.python.neighbours import Neighbours, without_package

# Each hook, and its parameters.
HOOKS = {
    "on_settings": ("settings",),
    "on_request_headers": ("call",),
    "on_request_message": ("call", "message"),
    "on_response_headers": ("call",),
    "on_response_message": ("call", "message"),
    "on_response_trailers": ("call",),
    "on_done": ("call",),
}
SETTING_TYPES = (str, bool, int, float, list, dict)

_SQUEEZED_HOOKS = {name.replace("_", ""): name for name in HOOKS}


@dataclass(frozen=True, slots=True)
class Source:
    name: str
    file: str
    hooks: Mapping[str, Callable[..., Any]]
    # `SETTINGS`: for each key its default value, or its type if it is required. None takes any keys.
    declared: Mapping[str, Any] | None


def load_file(
    name: str,
    path: Path,
    texts: dict[str, bytes] | None = None,
    folders: dict[Path, Neighbours] | None = None,
) -> Source:
    """`texts` remembers the files that have been read, and stands in for them from then on.

    Filters that are given the same `folders` share their neighbours.
    """
    file = str(path)
    texts = {} if texts is None else texts
    try:
        if file not in texts:
            texts[file] = path.read_bytes()
    except OSError as error:
        raise ConfigError(Problem(file, f"cannot read the filter {name}: {error.strerror}")) from None
    module = ModuleType("matchgate_filter_" + name.replace(".", "_"))
    module.__file__ = file
    # Not resolved: a mounted file is a link into a folder that each update replaces.
    folder = path.absolute().parent
    neighbours = ({} if folders is None else folders).setdefault(folder, Neighbours(folder, texts))
    vars(module)["__builtins__"] = neighbours.builtins_for(file)
    # Dataclasses and pickle look a class's module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(texts[file], file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise ConfigError(Problem(place_of(error, file), describe(error))) from None
    return _inspect(name, module, file)


def load_module(name: str, module_name: str) -> Source:
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        frames = traceback.walk_tb(error.__traceback__)
        own = [f.f_code.co_filename for f, _ in frames if f.f_globals.get("__name__") == module_name]
        file = own[0] if own else getattr(error, "filename", None) or module_name
        raise ConfigError(Problem(place_of(error, file), describe(error))) from None
    return _inspect(name, module, module.__file__ or module_name)


def place_of(error: BaseException, file: str) -> str:
    """The last line of `file` that led to the error."""
    if isinstance(error, SyntaxError) and error.filename == file and error.lineno:
        return f"{file}:{error.lineno}"
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if frame.f_code.co_filename == file]
    return f"{file}:{lines[-1]}" if lines else file


def describe(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
    return without_package(text)


def _inspect(name: str, module: ModuleType, file: str) -> Source:
    problems = Problems()
    members = vars(module)
    for member, value in members.items():
        if member in HOOKS:
            cause = _fault_of_hook(member, value)
        elif member == "SETTINGS":
            cause = _fault_of_declaration(value)
        else:
            cause = _misspelling(member, value, module)
        if cause:
            problems.add(ConfigError(Problem(_place_of_member(member, value, file), cause)))
    problems.raise_if_any()
    hooks = {hook: members[hook] for hook in HOOKS if hook in members}
    if not hooks.keys() - {"on_settings"}:
        raise ConfigError(Problem(file, "this filter has no hook for calls, such as on_request_headers"))
    return Source(name, file, hooks, members.get("SETTINGS"))


def _fault_of_hook(hook: str, function: Any) -> str:
    expected = f"{hook}({', '.join(HOOKS[hook])})"
    try:
        inspect.signature(function).bind(*HOOKS[hook])
    except (TypeError, ValueError):
        return f"this must be a function that can be called as {expected}"
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        return f"{hook} cannot yield"
    if hook == "on_settings" and inspect.iscoroutinefunction(function):
        return "on_settings runs while config loads, so it cannot be async"
    return ""


def _fault_of_declaration(declared: Any) -> str:
    if not isinstance(declared, dict) or not all(isinstance(key, str) for key in declared):
        return "SETTINGS must be a dict from each setting's name to its default value or its type"
    for key, value in declared.items():
        if value is not None and (value if isinstance(value, type) else type(value)) not in SETTING_TYPES:
            return f"the setting {key!r} must be a str, bool, int, float, list or dict, or None"
    return ""


def _misspelling(member: str, value: Any, module: ModuleType) -> str:
    """A hook that is never called would let calls through, so a name that looks like one is an error."""
    if member.startswith("_"):
        return ""
    if isinstance(value, dict) and member.upper() in ("SETTINGS", "SETTING"):
        return f"{member} has no effect; did you mean 'SETTINGS'?"
    if not inspect.isfunction(value) or value.__module__ != module.__name__:
        return ""
    near = difflib.get_close_matches(member.lower().replace("_", ""), _SQUEEZED_HOOKS, n=1, cutoff=0.9)
    if not (near or member.startswith("on_")):
        return ""
    hint = did_you_mean(_SQUEEZED_HOOKS[near[0]] if near else member, HOOKS)
    hint = hint or "; the hooks are " + ", ".join(HOOKS)
    return f"{member} is not a hook (a helper's name can start with _){hint}"


def _place_of_member(member: str, value: Any, file: str) -> str:
    if (code := getattr(inspect.unwrap(value), "__code__", None)) is not None:
        return f"{code.co_filename}:{code.co_firstlineno}"
    lines = enumerate(linecache.getlines(file), 1)
    return next((f"{file}:{at}" for at, line in lines if line.startswith(member)), file)
