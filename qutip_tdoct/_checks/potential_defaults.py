"""Whether a constant potential was built from a function that could have taken t or args.

In ``lambda x, a=a: ...`` the default is meant to hold, and in ``lambda x, u=0: ...`` it may not be.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._grid.data import defaults_of
from .._problem.prepare import Prepared
from .._sampling.named_terms import CoefficientTerm
from .._utils.calls import Unknown
from .finding import Finding


def check(problem: Prepared) -> Iterator[Finding]:
    statement, system = problem.statement, problem.statement.system
    sources = [
        system.H,
        *system.c_ops,
        *(one for own in statement.all_targets for one in own.sources),
    ]
    ops = [op for source in sources for op, _ in source.terms] + system.controls
    ops += [t.like for group in system.named for t in group.terms if isinstance(t, CoefficientTerm)]
    found = {}
    for name, default in defaults_of(*(op.data for op in ops)):
        given: Any = statement.args.get(name, default)
        if name == "t" or isinstance(given, Unknown):
            found[name] = default, "the time" if name == "t" else "the optimised name"
        elif not np.array_equal(given, default):
            found[name] = default, f"args[{name!r}] = {given}"
    for name, (default, other) in found.items():
        yield Finding(
            f"A potential keeps its default {name}={default} and ignores {other}, since all its "
            f"further arguments have defaults. To follow {name}, give it no default. If the "
            "default is meant, give that argument another name.",
            category=UserWarning,
        )
