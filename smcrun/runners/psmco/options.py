"""The settings of PSMCO."""

from pydantic import Field

from smcrun.engine.resampling import Scheme
from smcrun.inputs.options import Count, Number
from smcrun.runners.options import Duplicating


class MethodOptions(Duplicating):
    """Independent samplers that each read the rows once, in mini-batches, in their own order."""

    samplers: Count = Field(default=8, ge=1, le=10_000, description="The number of samplers, M.")
    particles: Count = Field(default=200, ge=2, description="The particles in each sampler, N.")
    batch: Count | None = Field(
        default=None,
        ge=1,
        description="The rows in a mini-batch, K. Default: a thousandth of them, or one.",
    )
    jitter: Number | None = Field(
        default=None,
        gt=0,
        description="The sd of a jitter. Default: sizes from the first cloud's spread down to a "
        "ten-thousandth of it.",
    )
    jitter_share: Number | None = Field(
        default=None,
        gt=0,
        le=1,
        description="The chance that a step jitters a particle. Default: 1 / sqrt(particles).",
    )
    power: Number = Field(
        default=1.0,
        gt=0,
        description="Multiplies the objective in the weights. They work best on the scale of a "
        "log-likelihood: for a sum of squares, 1 / (2 × the variance of the residuals).",
    )
    bandwidth: Number | None = Field(
        default=None,
        gt=0,
        description="The sd of the kernel whose mode is the estimate. Default: from the cloud.",
    )
    resampling: Scheme = Field(
        default="systematic",
        description="The resampling scheme. The paper's is `multinomial`, which is noisier.",
    )
