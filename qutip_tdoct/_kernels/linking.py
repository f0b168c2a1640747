"""Compiler pipelines that build machine code once, for a whole kernel.

Numba optimises and builds every helper on its own, with all that it calls, and
then again inside each caller. Python never calls our helpers, so they can stay
as they were lowered until a kernel links them. That halves the first call.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _NoMachine:
    """A code generator that keeps no environment, which only built code needs."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


class _Unbuilt(JITCodeLibrary):
    @property
    def codegen(self) -> _NoMachine:
        return _NoMachine(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Whole(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # A helper gets a backend's whole tuple. Only if it is private can the unused parts go.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and "qutip_tdoct" in function.name:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class Helper(Compiler):
    library: type = _Unbuilt

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = self.library(target.codegen(), "qutip_tdoct")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)


class Kernel(Helper):
    library = _Whole
