"""Copies of users' functions. Lambdas do not pickle, and see later changes of their variables."""

import dis
import io
import pickle
from types import CellType, FunctionType
from typing import Any

import cloudpickle

from .qutip_private import reduce_spline


def is_picklable(value: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:  # A __reduce__ method may raise anything.
        return False
    return True


class _Pickler(cloudpickle.Pickler):
    """With a list for what is `shared`, it leaves there what has no pickle, such as a lock."""

    def __init__(self, file: io.BytesIO, shared: list[Any] | None) -> None:
        super().__init__(file)
        self._shared = shared

    def reducer_override(self, item: Any) -> Any:
        way = reduce_spline(item) or super().reducer_override(item)
        if way is not NotImplemented or self._shared is None or type(item) in self.dispatch_table:
            return way
        try:
            return way if isinstance(item, type | FunctionType) else item.__reduce_ex__(self.proto)
        except Exception:  # A __reduce__ method may raise anything.
            self._shared.append(item)
            return _shared_item, (len(self._shared) - 1,)


def _shared_item(index: int) -> None:
    """Stands in a pickle for an entry of the list that `copied` keeps."""


def dumps(value: Any, shared: list[Any] | None = None) -> bytes:
    _Pickler(file := io.BytesIO(), shared).dump(value)
    return file.getvalue()


def copied(value: Any) -> Any:
    """Return a copy, with all variables that its functions see. What has no copy is shared."""
    shared: list[Any] = []

    class Loader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            is_shared = (module, name) == (__name__, "_shared_item")
            return shared.__getitem__ if is_shared else super().find_class(module, name)

    return Loader(io.BytesIO(dumps(value, shared))).load()


def with_present_variables(function: Any) -> Any:
    """Return a function that keeps the objects which its variables name now, and copies none."""
    if not isinstance(function, FunctionType) or any(
        step.opname in ("STORE_DEREF", "STORE_GLOBAL") for step in dis.get_instructions(function)
    ):
        return function  # One that sets a variable must reach the real one.
    cells = tuple(_cell(cell) for cell in function.__closure__ or ())
    out = FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, cells
    )
    out.__kwdefaults__ = function.__kwdefaults__
    return out


def _cell(cell: CellType) -> CellType:
    return cell if cell == CellType() else CellType(cell.cell_contents)
