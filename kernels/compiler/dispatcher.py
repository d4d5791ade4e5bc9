"""A kernel as Numba and Python see it, and the choice of how it is compiled."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import sigutils
from numba.core.compiler import CompileResult
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher

from asyncprox.kernels.compiler.cache import KernelCache, announce_compiling
from asyncprox.kernels.compiler.lock import compiling

Types = tuple[Any, ...]

#: The first and last series of Numba on which separate compilation has been tested.
TESTED_NUMBA = (0, 68), (0, 68)


@functools.cache
def compiles_separately() -> bool:
    """Return whether kernels are compiled separately in this process, or by plain Numba."""
    choice = os.environ.get("ASYNCPROX_COMPILER", "")
    if choice not in ("", "numba"):
        raise ValueError(f"ASYNCPROX_COMPILER must be 'numba' or unset, not {choice!r}")
    first, last = TESTED_NUMBA
    series = numba.version_info.short  # of None, for a build from an untagged source
    if choice or None in series or not first <= series <= last:
        return False
    try:
        from asyncprox.kernels.compiler.self_test import compile_and_call

        compile_and_call(Kernel)
    except Exception:  # whatever is amiss, plain Numba gives the same results
        return False
    return True


class Kernel(CPUDispatcher):
    """A function that is compiled at its first use, to run without the GIL."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str] | bool) -> None:
        options = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": fastmath}
        super().__init__(function, targetoptions=options | {"no_cfunc_wrapper": True})
        self._cache = _PlainCache(KernelCache(function, fastmath))
        self._functions: dict[Types, Callable[..., Any]] = {}

    @functools.cached_property
    def parts(self) -> Any:
        """The `Parts` of separate compilation, or None for plain Numba. Use it in `compiling`."""
        if not compiles_separately():
            return None
        from asyncprox.kernels.compiler.parts import Parts

        return Parts(self.py_func, self.targetoptions)

    def _reduce_states(self) -> dict[str, Any]:
        return {"function": self.py_func, "fastmath": self.targetoptions["fastmath"]}

    @classmethod
    def _rebuild(cls, function: Callable[..., Any], fastmath: set[str] | bool) -> "Kernel":
        return cls(function, fastmath)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile a callee once more for each literal argument that it is given.
        return super().get_call_template([types.unliteral(kind) for kind in args], kws)

    def compile(self, signature: Any) -> Any:
        """Compile for some types of arguments. Numba calls this while typing a caller."""
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        with compiling():
            if self.parts is None:
                return super().compile(arguments)
            if arguments not in self.overloads:
                with self._compiling_counter:
                    self.overloads[arguments] = self.parts.for_callers(arguments)
            return self.overloads[arguments].entry_point

    def _compile_for_args(self, *values: Any) -> Callable[..., Any]:
        """Return the function for a call from Python, whose types Numba has not met before."""
        with compiling():
            if self.parts is None:
                return super()._compile_for_args(*values)
            try:
                arguments = tuple(map(self._type_of, values))
                if arguments not in self._functions:
                    function = self.parts.entry(arguments, wrapped=True).function(self.__name__)
                    self._insert([kind._code for kind in arguments], function, False)
                    self._functions[arguments] = function
                return self._functions[arguments]
            finally:
                self._types_active_call.clear()

    def _type_of(self, value: Any) -> Any:
        omitted = isinstance(value, OmittedArg)
        return types.Omitted(value.value) if omitted else self.typeof_pyval(value)


class _PlainCache:
    """Keeps plain Numba's results in our files. If a later Numba's do not fit, it keeps none."""

    def __init__(self, files: KernelCache) -> None:
        self._files = files

    def load_overload(self, arguments: Types, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            return CompileResult._rebuild(context, *self._files.load(("plain", arguments)))
        announce_compiling()
        return None

    def save_overload(self, arguments: Types, result: Any) -> None:
        with contextlib.suppress(Exception):
            if not result.library.has_dynamic_globals:  # addresses that hold in this process alone
                self._files.save(("plain", arguments), result._reduce())


def locate(function: Any, arguments: Types, returns: Any) -> int:
    """Compile a kernel, or any jitted function, and return where its machine code starts."""
    with compiling():
        if isinstance(function, Kernel) and function.parts is not None:
            entry = function.parts.entry(arguments, wrapped=False)
            found = entry.returns
            address = entry.address()
        else:
            function.compile(arguments)
            compiled = function.overloads[arguments]
            found = types.unliteral(compiled.signature.return_type)
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if found != returns:
        raise TypeError(f"{function.__name__} must return {returns}")
    return address
