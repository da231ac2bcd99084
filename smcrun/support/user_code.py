"""Loading a user's Python file, and saying where in it something went wrong."""

import hashlib
import inspect
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import WrapValidator

from smcrun.support.errors import InputError, Key, nearest, unreadable

_PACKAGE = Path(__file__).parents[1]
_PREFIX = "smcrun_model_"
_LOADING = threading.RLock()
_FOLDERS: set[Path] = set()


class Given(str):
    """A callable in the place of a function's name. As text, which is all that a run's folder
    keeps of it, it is `<NAME>`."""

    function: Callable[..., Any]

    def __new__(cls, function: Callable[..., Any]) -> Self:
        name = getattr(function, "__name__", type(function).__name__)
        given = super().__new__(cls, f"<{name.strip('<>')}>")
        given.function = function
        return given

    def __reduce__(self) -> tuple[Any, ...]:
        return Given, (self.function,)


def _name_or_callable(value: Any, as_text: Callable[[Any], str]) -> str:
    return (
        value if isinstance(value, Given) else Given(value) if callable(value) else as_text(value)
    )


FunctionName = Annotated[str, WrapValidator(_name_or_callable)]
"""The key that names a function or class in a user's file. From Python it may be a callable."""


def keyword_signature(names: Iterable[str]) -> inspect.Signature:
    """For the `__signature__` of a wrapper whose arguments are known only at run time."""
    return inspect.Signature([inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in names])


def _load_module(path: Path, key: Key) -> types.ModuleType:
    """Run the file as a module that can import its neighbours. Each content is run once."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(unreadable(path, error), key) from None
    name = _PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    with _LOADING:
        return sys.modules.get(name) or _executed(name, path, source, key)


def _executed(name: str, path: Path, source: bytes, key: Key) -> types.ModuleType:
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    _put_neighbours_first(path.parent)
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise InputError(f"cannot load {path.name}: {describe_failure(error)}", key) from error
    return module


def _put_neighbours_first(folder: Path) -> None:
    """A process that outlives a run, as a cluster's worker does, may hold another model's
    neighbours under the same names."""
    sys.path[:] = [str(folder), *(one for one in sys.path if one != str(folder))]
    others = _FOLDERS - {folder}
    _FOLDERS.add(folder)
    for name, module in list(sys.modules.items()) if others else []:
        top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        is_here = file and top != "smcrun" and any(folder.glob(f"{top}*"))
        if is_here and any(str(file).startswith(str(one / top)) for one in others):
            del sys.modules[name]


def defining_file(thing: Any) -> Path | None:
    """The user's file from which `load_object` would give this function or class, if any."""
    if not isinstance(thing, type | types.FunctionType):
        return None
    module = (
        sys.modules.get(thing.__module__) if str(thing.__module__).startswith(_PREFIX) else None
    )
    is_found = module and getattr(module, thing.__name__, None) is thing
    return Path(str(module.__file__)) if module and is_found else None


def load_object(path: Path | None, name: str, key: Key) -> Any:
    """The function or class `name` of a user's file, or the one that was given for it."""
    if isinstance(name, Given):
        return name.function
    if name.startswith("<"):
        raise InputError(
            f"{name} was passed from Python, and a run's folder does not store code. The run can "
            "be loaded, reported, exported and compared. To go on, run it again from Python.",
            key,
        )
    if path is None:
        raise InputError("this key is required.", (*key[:-1], "file"))
    module = _load_module(path, (*key[:-1], "file"))
    if not callable(getattr(module, name, None)):
        defined = [
            known
            for known, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise InputError(f"{path.name} defines no function '{name}'.{nearest(name, defined)}", key)
    return getattr(module, name)


def describe_failure(error: BaseException) -> str:
    """The exception, with the deepest line of the user's own code that led to it."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    what = f"{type(error).__name__}: {error}".removesuffix(": ")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(_PACKAGE)
    ]
    libraries = (sys.prefix, sys.base_prefix, "<")
    own = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames[:1]
    return f"{own[-1].filename}, line {own[-1].lineno}: {what}" if own else what


def describe_function(function: Any) -> str:
    """Its file, line and name, as far as it has them."""
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None)
    name = getattr(function, "__name__", "the function")
    return f"{code.co_filename}, line {code.co_firstlineno}: {name}" if code else name
