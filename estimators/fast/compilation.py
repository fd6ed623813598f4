"""How the kernels are compiled."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys
from numba.extending import overload

from estimators.fast.cache import CACHE
from estimators.files import write_atomically

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with IEEE arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

index: Callable[[int], int] = cast(Any, np.int64)
"""An integer that numba does not treat as a literal, for which it would compile each callee again."""
flag: Callable[[bool], bool] = cast(Any, np.bool_)
"""The same for a truth value."""


class _Cache(caching.NullCache):
    """One file for each signature of a kernel, written atomically, so that any processes may write at once.

    numba's own cache numbers its files in a shared index, and two writers can take the same number.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self.folder = folder
        self.name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # numba would also import its whole compiler, which takes a while
        path = self._path(sig, target_context.codegen())
        if not path.exists():
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(path.read_bytes()))

    def save_overload(self, sig: Any, cres: Any) -> None:
        assert not cres.library.has_dynamic_globals  # addresses that only this process could use
        write_atomically(self._path(sig, cres.codegen), serialize.dumps(cres._reduce()))

    def _path(self, sig: Any, codegen: Any) -> Path:
        digest = hashlib.sha256(f"{list(map(str, sig))} {codegen.magic_tuple()}".encode())
        return self.folder / f"{self.name}-{digest.hexdigest()[:16]}.nbc"


class _HelperLibrary(codegen.JITCodeLibrary):
    """A kernel gets a copy of each helper's optimised code, so a helper needs no machine code of its own."""

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps the copy
        for function in self.get_defined_functions():
            function.linkage = "available_externally"  # for which LLVM emits nothing
        super()._finalize_specific()


class _HelperCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


_HELPER_OPTIONS: Any = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "pipeline_class": _HelperCompiler,
    **_OPTIONS,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached, and releases the GIL."""
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if CACHE is not None and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        compiled._cache = _Cache(CACHE, function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A helper that is small enough to be copied into its callers."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def by_type(stub: Callable[..., Any]) -> Callable[[Callable[[Any], Any]], None]:
    """Let a function of the first argument's numba type choose the helper that `stub` stands for."""

    def register(choose: Callable[[Any], Any]) -> None:
        overload(stub, jit_options=_HELPER_OPTIONS, strict=False)(lambda first, *rest: choose(first))

    return register
