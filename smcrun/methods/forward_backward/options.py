"""The settings of the sampler with forward and backward kernels."""

from typing import Literal

from pydantic import Field

from smcrun.methods.common.options import ParticleOptions
from smcrun.smc.proposals.random_walk import Update
from smcrun.smc.resampling import Scheme
from smcrun.support.options import Count, InputPath, Number
from smcrun.support.user_code import FunctionName


class MethodOptions(ParticleOptions):
    """Del Moral and Doucet's sampler: a forward kernel moves, and a backward kernel weighs."""

    groups: Count = Field(
        default=8,
        ge=2,
        le=10_000,
        description="Independent samplers of `particles` each, for the errors of `sample`.",
    )
    forward: FunctionName = Field(
        default="metropolis",
        description="`metropolis`: steps that leave the target unchanged, and need no backward "
        "kernel. `walk`: a normal random walk. Or the name of a class in `file`.",
    )
    backward: FunctionName | None = Field(
        default=None,
        description="`optimal`: the one that gives the least variance, at a cost of particles "
        "squared. `same`: the forward kernel. Or the name of a class in `file`. Default: "
        "`optimal`, or `same` with `update: in_turn`.",
    )
    file: InputPath | None = Field(
        default=None, description="The Python file with your kernels. Loading it runs it."
    )
    step: Number | None = Field(
        default=None, gt=0, description="The sd of a built-in kernel. Default: from the cloud."
    )
    update: Update = Field(
        default="together", description="Whether a built-in kernel moves all coordinates at once."
    )
    power: str | None = Field(
        default=None,
        description="The power at iteration `n`, as a formula: `1` is the homogeneous sampler, "
        "and `n` anneals. Default: each power is chosen to keep `ess`.",
    )
    iterations: Count | None = Field(
        default=None, ge=1, le=1_000_000, description="The last `n`; it goes with `power`."
    )
    selection: Literal["resample", "rejection", "none"] = Field(
        default="resample",
        description="`rejection` keeps each particle with a probability in proportion to its "
        "weight, and redraws the rest. `none` with `metropolis` is annealed importance sampling.",
    )
    resampling: Scheme = Field(default="stratified", description="The resampling scheme.")
    tolerance: Number | None = Field(
        default=None,
        gt=0,
        description="With no `power`, `optimize` stops when the objective varies by no more than "
        "this. Default: 1e-8 of its range at power 1.",
    )
