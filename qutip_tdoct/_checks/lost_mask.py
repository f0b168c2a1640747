"""Whether parts of the problem come from a masked grid that the dynamics know nothing of."""

from collections.abc import Iterator

from .._problem.prepare import Prepared
from .._sampling.sampled import skew_part
from .finding import Finding


def check(problem: Prepared) -> Iterator[Finding]:
    system, sampled = problem.statement.system, problem.discrete.sampled
    meshes = [one.mesh for one in (sampled.shown, *system.embeddings) if one] + system.origins
    masked = [mesh for mesh in meshes if mesh.has_mask]
    if masked and (
        sampled.H.zero.issuper or not (system.embeddings or skew_part(sampled.H, "H").any())
    ):
        yield Finding(
            f"The mask of {masked[0]} does not act, so nothing is absorbed: H and the controls "
            "have become plain matrices. Pass them as the grid made them, or add an imaginary "
            "potential to H."
        )
