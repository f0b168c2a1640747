"""A backend as Python sees it: its names, its cost, and how to build it."""

from collections.abc import Callable
from typing import NamedTuple

from .._kernels.interface import Stepper

# How several threads can part a sweep: by kets, or by the intervals whose matrices they work out.
KETS, INTERVALS = "kets", "intervals"


class Backend(NamedTuple):
    family: str  # "dense", "sparse" or "grid".
    propagator: str
    build: Callable[[], Stepper]  # Makes new work space.
    cost: float = 0.0
    parts: str | None = None
    needs_couplings: bool = False  # Whether its slopes come from those at the points.
