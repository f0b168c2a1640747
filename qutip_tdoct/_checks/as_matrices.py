"""Whether a problem on a grid has to do without the split operator."""

from collections.abc import Iterator

import numpy as np

from .._problem.lower import KEEP_SPLIT
from .._problem.prepare import Prepared
from .finding import Finding


def check(problem: Prepared) -> Iterator[Finding]:
    if cause := (discrete := problem.discrete).why_matrices:
        points = max(one.points for one in discrete.embeddings)
        yield Finding(
            f"This problem runs as matrices and not on the split operator, because {cause}. A step "
            f"on its {discrete.layout.block} entries then takes at least "
            f"{np.ceil(points / np.log2(points)):.0f} times as long. {KEEP_SPLIT}",
            category=UserWarning,
        )
