"""A point at which a run has ended, as one vector, for what is worked out there afterwards."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._run.call.program import Inputs
from jfddfd._solvers.region import Region
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout


class Site(NamedTuple):
    """The point, the first scale of each moving leaf, and the index of the problem in its group."""

    x: Array
    radii: list[Any]
    problem: Array

    def row(self, inputs: Inputs, x: Array) -> Array:
        """The objective's, at a point nearby."""
        layout = inputs.space.layout.joined()
        return inputs.of(self.problem).objective(layout.select(layout.tree(x)), np.zeros(2, np.uint32), True)

    def region(self, inputs: Inputs) -> Region:
        layout = inputs.space.layout.joined()
        return Region.around(self.x, layout.spread(self.radii), inputs.space.within(layout), guessed=False)


def sites(layout: Layout, points: Blocks, radii: list[Any], problems: Any) -> Site:
    """Along a leading axis. Each of `radii` has a row for each problem, or one for all."""
    xp = _checks.library((points, radii, problems))
    own = [xp.asarray(rows)[xp.minimum(problems, len(rows) - 1)] for rows in radii]
    x = layout.joined().convert(jax.tree.map(xp.asarray, points), layout)
    return Site(x, own, jnp.asarray(problems) if xp is jnp else problems)
