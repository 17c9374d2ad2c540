"""Kernels: functions that run as plain Python until compiling them would pay, and then as cached machine code.

Both forms take the same steps in the same order, so a result does not depend on which of them ran.
"""

import hashlib
import math
import os
import pickle
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.extending import overload, register_jitable

from ._signals import guarded
from ._structs import CompiledStruct, Struct, StructType, constructor_signature, filled

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_ENTRIES = 4096  # in any one array of a call that is interpreted, so that no such call takes long
_INTERPRETED_SECONDS = 4.0  # about what compiling a kernel takes, so a wait is at most twice the shortest possible
_INTERPRETED_FITS = 20  # this many fits are a loop, which is likely to go on
_FITS_ONCE_STARTED = 3  # or this many, once the process has paid for starting the compiler
SHORT_SUM = 16  # terms, up to which vector instructions gain nothing
_LONG_WAIT = 2.0  # seconds of compilation, after which a user at a terminal is told of it

_CACHE_ERRORS = OSError, EOFError, pickle.UnpicklingError
_COMPILED_IN: dict[int, str] = {}
_DISABLED = numba.config.DISABLE_JIT  # the user has asked for plain Python, to debug or to measure coverage


@cache
def _version() -> bytes:
    """Return the line that sets the package's version, which stands for the constants that are not traced."""
    path = Path(__file__).with_name("__init__.py")
    return b"".join(re.findall(rb"__version__ = .*", path.read_bytes())) if path.is_file() else b""


@cache
def _fingerprint(module_name: str) -> str:
    """Hash a module's source and that of the compiled code it imports.

    numba's cache only notices edits to the file that holds a function.
    """
    module = sys.modules[module_name]
    imported = {_COMPILED_IN[id(value)] for value in vars(module).values() if id(value) in _COMPILED_IN}
    digest = hashlib.sha256(_version())
    for path in __file__, str(Path(__file__).with_name("_structs.py")), module.__file__:
        if path and Path(path).is_file():
            digest.update(Path(path).read_bytes())
    for name in sorted(imported - {module_name}):
        digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:10]


def _record(compiled: Function, module_name: str) -> Function:
    """Record that the modules which import ``compiled`` must be recompiled when its own changes."""
    _COMPILED_IN[id(compiled)] = module_name
    return compiled


class _Mode(threading.local):
    """How this thread runs kernels."""

    interpreting = False  # it is inside an interpreted kernel, whose callees are interpreted too
    forced: bool | None = None  # whether to compile, whatever that costs or gains


_MODE = _Mode()
_FITS = [0]


def count_fit() -> None:
    """Note that another fit begins."""
    _FITS[0] += 1


@contextmanager
def forced(compiled: bool | None) -> Iterator[None]:
    """Compile at once, as for a fair timing; or with ``False``, interpret whatever is small."""
    before = _MODE.forced
    _MODE.forced = compiled
    try:
        yield
    finally:
        _MODE.forced = before


def _can_interpret(values: Any) -> bool:
    """Tell whether these values are all small, and open to Python."""
    for value in values:
        if isinstance(value, np.ndarray):
            small = value.size <= _MOST_ENTRIES
        elif type(value) is Struct:
            small = not value.is_compiled and _can_interpret(vars(value).values())
        else:
            small = _can_interpret(value) if isinstance(value, tuple) else type(value) is not CompiledStruct
        if not small:
            return False
    return True


def _compile_structs(values: Any) -> None:
    """Make the records among these values ready for compiled code."""
    for value in values:
        if type(value) is Struct:
            if not value.is_compiled:
                value.compile(_constructor)
        elif isinstance(value, tuple):
            _compile_structs(value)


@cache
def _constructor(kind: StructType) -> Callable[..., Any]:
    return guarded(_filled.compile(constructor_signature(kind)))


class _OptionalCache(FunctionCache):
    """numba's cache, which a full disk, a quota or a damaged file only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(*_CACHE_ERRORS):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(*_CACHE_ERRORS):
            super().save_overload(*arguments)


class Kernel(CPUDispatcher):
    """A function that compiled code calls directly, and that Python calls in whichever form is quicker."""

    python: Callable[..., Any]  # the form that is interpreted
    _seconds = 0.0  # spent interpreting it,
    _fits = 0  # in this many fits,
    _last_fit = -1  # the last of which was this
    _pays: bool | None = None  # whether compiling it pays; None until the cache has been looked at
    _call_compiled = guarded(CPUDispatcher.__call__)

    def enable_caching(self) -> None:
        self._cache = _OptionalCache(self.py_func)

    def _is_cached(self) -> bool:
        index = getattr(getattr(self._cache, "_cache_file", None), "_index_path", None)
        return index is not None and os.path.exists(index)

    def interprets(self, *arguments: Any) -> bool:
        """Tell whether a call with these arguments is better interpreted."""
        if self._pays is None:
            self._pays = self._is_cached()
        wanted = (self._pays or bool(self.overloads)) if _MODE.forced is None else _MODE.forced
        return _DISABLED or (not wanted and _can_interpret(arguments))

    def interpret(self, *arguments: Any) -> Any:
        """Run as Python, with NumPy's arithmetic, which never raises."""
        began = time.perf_counter()
        _MODE.interpreting = True
        try:
            with np.errstate(all="ignore"):
                return self.python(*(np.float64(each) if type(each) is float else each for each in arguments))
        finally:
            _MODE.interpreting = False
            self._seconds += time.perf_counter() - began
            self._fits += self._last_fit != _FITS[0]
            self._last_fit = _FITS[0]
            self._pays = (
                self._pays
                or self._seconds > _INTERPRETED_SECONDS
                or self._fits >= (_FITS_ONCE_STARTED if _TIMER.total > 0 else _INTERPRETED_FITS)
            )

    def entry(self, *arguments: Any) -> Callable[..., Any]:
        """Return the machine code for arguments like these, to call under a guard. It does not look at their types."""
        _compile_structs(arguments)
        return self.compile(tuple(map(numba.typeof, arguments)))

    def __call__(self, *arguments: Any) -> Any:
        if _MODE.interpreting:
            return self.python(*arguments)
        if (not self._pays or _MODE.forced is False or _DISABLED) and self.interprets(*arguments):
            return self.interpret(*arguments)
        for argument in arguments:
            if type(argument) is Struct and not argument.is_compiled:
                argument.compile(_constructor)
        return self._call_compiled(*arguments)


def kernel(function: Function, *, uses: Callable[..., Any] | None = None, **options: Any) -> Function:
    """Make a :class:`Kernel`. Compiled, it runs without the GIL, and is cached on disk if a folder allows."""
    function.__qualname__ = f"{function.__name__}_{_fingerprint(function.__module__)}"
    if uses is not None:
        function.__qualname__ += f"_{uses.__module__.rpartition('.')[2]}_{_fingerprint(uses.__module__)}"
    # Left unset, fastmath would be inherited from whichever caller is compiled first.
    options = {"nogil": True, "error_model": "numpy", "fastmath": False} | options
    made = Kernel(function, targetoptions=options | {"nopython": True})
    made.python = function
    with suppress(RuntimeError):  # neither the install folder nor the user's cache folder is writable
        made.enable_caching()
    return _record(made, function.__module__)


_filled: Any = kernel(filled)


def vectorised(function: Function) -> Function:
    """Make a kernel whose sums, along its first argument, are reordered for vector instructions if they are long.

    Python cannot repeat that order, so a long sum is always compiled. The kernel must not write to an array. A loop
    that does is given a vector and a scalar form, which round differently, and the addresses of its arrays choose
    between them: a fit would not repeat.
    """
    twin = FunctionType(function.__code__, function.__globals__, f"{function.__name__}_long")
    long: Any = kernel(twin, fastmath={"reassoc", "contract"})
    short: Any = kernel(function)

    def either(*arguments: Any) -> Any:
        if arguments[0].shape[-1] <= SHORT_SUM or _DISABLED:
            return short.python(*arguments) if _MODE.interpreting else short(*arguments)
        return long._call_compiled(*arguments)  # noqa: SLF001

    def compiled_either(*arguments: Any) -> Any:
        return short(*arguments) if arguments[0].shape[-1] <= SHORT_SUM else long(*arguments)

    overload(either, strict=False, jit_options={"error_model": "numpy", "forceinline": True})(
        lambda *_: compiled_either
    )
    vars(either)["short"] = short
    return _record(either, function.__module__)  # type: ignore[return-value]


def python_form(of: Any) -> Callable[[Function], Function]:
    """Give a kernel a form that Python runs faster. It must round in the same way, to the last bit."""

    def register(function: Function) -> Function:
        getattr(of, "short", of).python = function
        return function

    return register


def from_libm(name: str) -> Callable[[float], float]:
    """Return a function of one number as compiled code computes it. NumPy's own may differ in the last bit."""
    exact = getattr(math, name)
    total = getattr(np, name)

    def function(x: float) -> float:
        try:
            return np.float64(exact(x))
        except (ValueError, OverflowError):
            return total(x)

    overload(function, strict=False)(lambda x: lambda x: exact(x))
    return function


def inlined(function: Function) -> Function:
    """Paste a helper into its one caller, which saves compiling it twice."""
    return kernel(function, inline="always")


def jitable(function: Function) -> Function:
    """Leave ``function`` as plain Python, and let compiled code call it too."""
    return _record(register_jitable(error_model="numpy")(function), function.__module__)


class _CompileTimer(event.Listener, threading.local):
    """Adds up the time that each thread spends compiling, or loading from the cache."""

    depth = 0
    began = 0.0
    total = 0.0

    def on_start(self, _: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            self.began = time.perf_counter()

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.total += time.perf_counter() - self.began


_TIMER = _CompileTimer()
event.register("numba:compiler_lock", _TIMER)


class _Notice(event.Listener):
    """Says once what a long wait is for."""

    given = False

    def on_start(self, started: Any) -> None:
        if self.given or _TIMER.total + time.perf_counter() - _TIMER.began < _LONG_WAIT:
            return
        if str(started.data.get("module")).startswith(f"{__package__}.") and getattr(sys.stderr, "isatty", bool)():
            self.given = True
            print("sklearn_ep is compiling its inner loops, which later runs will reuse.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:run_pass", _Notice())


def clock() -> float:
    """Return seconds on a clock that stands still during compilation, so the first fit is timed fairly."""
    return time.perf_counter() - _TIMER.total


def plain(array: Any, dtype: Any = np.float64) -> Any:
    """Return a writable C array, since each other layout would be compiled afresh."""
    array = np.asarray(array, dtype, "C")
    return array if array.flags.writeable else array.copy()
