"""The settings of SABL."""

from typing import Literal

import numpy as np
from pydantic import Field

from smcrun.methods.common.gradients import MOVE, AskedMove
from smcrun.methods.common.options import Duplicating
from smcrun.parameters.space import Space
from smcrun.smc.resampling import Scheme
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, nearest
from smcrun.support.options import Count, Number


class MethodOptions(Duplicating):
    """Geweke's SABL: groups that share their tuning and never exchange particles."""

    groups: Count = Field(default=16, ge=2, le=10_000, description="The number of groups, J.")
    particles: Count = Field(default=512, ge=4, description="The particles in each group, N.")
    tempering: Literal["power", "data"] = Field(
        default="power",
        description="`power`: raise the power of the whole likelihood. `data`: take in the rows "
        "in order, which is for `sample` with a proper prior.",
    )
    ess: Number = Field(
        default=0.5, gt=0, lt=1, description="The relative effective sample size of each cycle."
    )
    resampling: Scheme = Field(default="residual", description="The scheme within each group.")
    move: AskedMove = Field(default="metropolis", description=f"For `sample`. {MOVE}")
    blocks: Count | list[list[str]] = Field(
        default=1,
        description="The parts in which the random walk moves a point: lists of parameters, or a "
        "number of parts to draw at random in each cycle.",
    )
    rne: Number = Field(
        default=0.4, gt=0, le=1, description="The relative numerical efficiency that ends a cycle."
    )
    max_moves: Count = Field(default=100, ge=1, description="The most sweeps in a cycle.")
    final_rne: Number = Field(default=0.9, gt=0, le=1, description="`rne` for the last cycle.")
    final_max_moves: Count = Field(default=300, ge=1, description="`max_moves` for the last cycle.")
    two_pass: bool = Field(
        default=False,
        description="Run again with the first pass's targets and proposals and fresh random "
        "numbers, and report that pass.",
    )
    tolerance: Number | None = Field(
        default=None,
        gt=0,
        description="`optimize` stops when the objective varies by no more than this within any "
        "group. Default: 1e-8 of its range at power 1.",
    )

    def columns_of_blocks(self, space: Space) -> list[Array] | int:
        """Coordinates that no list names make one more block."""
        key = ("method", "blocks")
        if isinstance(self.blocks, int):
            if not 1 <= self.blocks <= space.dimension:
                raise InputError(f"needs a number from 1 to {space.dimension}.", key)
            return self.blocks
        owners = np.full(space.dimension, len(self.blocks))
        for number, names in enumerate(self.blocks):
            for name in names:
                meant = np.array([name in (one, one.partition("[")[0]) for one in space.names])
                if not meant.any():
                    hint = nearest(name, space.names)
                    raise InputError(f"'{name}' is not a free parameter.{hint}", key)
                if (owners[meant] < len(self.blocks)).any():
                    raise InputError(f"'{name}' is listed twice.", key)
                owners[meant] = number
        return [np.flatnonzero(owners == number) for number in np.unique(owners)]
