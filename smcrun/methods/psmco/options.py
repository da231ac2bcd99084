"""The settings of PSMCO."""

from typing import Literal, Self

from pydantic import Field, model_validator

from smcrun.methods.common.options import Duplicating
from smcrun.smc.resampling import Scheme
from smcrun.support.options import Count, Number

_PUBLISHED_ONLY = ("jitter", "jitter_share", "bandwidth")


class MethodOptions(Duplicating):
    """Independent samplers that each read the rows in mini-batches, in their own order."""

    algorithm: Literal["adaptive", "published"] | None = Field(
        default=None,
        description="`adaptive`: a jitter that keeps what earlier rows showed. `published`: the "
        "paper's. Default: `published` if `jitter`, `jitter_share`, `bandwidth` or `power` is "
        "set, and otherwise `adaptive`.",
    )
    samplers: Count = Field(default=8, ge=1, le=10_000, description="The number of samplers, M.")
    particles: Count = Field(default=200, ge=2, description="The particles in each sampler, N.")
    batch: Count | None = Field(
        default=None,
        ge=1,
        description="The rows in a mini-batch, K. Default: a share of those read so far; if "
        "`published`, a thousandth of them all, or one.",
    )
    jitter: Number | None = Field(
        default=None,
        gt=0,
        description="The sd of the published jitter. Default: sizes from the first cloud's spread "
        "down to a ten-thousandth of it.",
    )
    jitter_share: Number | None = Field(
        default=None,
        gt=0,
        le=1,
        description="The chance that a published step jitters a particle. Default: "
        "1 / sqrt(particles).",
    )
    power: Number | None = Field(
        default=None,
        gt=0,
        description="Multiplies the objective in the weights. They work best on the scale of a "
        "log-likelihood: for a sum of squares, 1 / (2 × the variance of the residuals). Default: "
        "1 for a likelihood or if `published`, and otherwise measured on the rows.",
    )
    bandwidth: Number | None = Field(
        default=None,
        gt=0,
        description="The sd of the kernel whose mode is the published estimate. Default: from the "
        "cloud.",
    )
    resampling: Scheme = Field(
        default="systematic",
        description="The resampling scheme. The paper's is `multinomial`, which is noisier.",
    )

    @property
    def is_published(self) -> bool:
        """The stored config of a run from before `algorithm` always has `power`."""
        if self.algorithm:
            return self.algorithm == "published"
        return any(getattr(self, key) for key in (*_PUBLISHED_ONLY, "power"))

    @model_validator(mode="after")
    def _no_unused_key(self) -> Self:
        unused = [key for key in _PUBLISHED_ONLY if getattr(self, key)]
        if unused and not self.is_published:
            raise ValueError(f"only algorithm: published uses {', '.join(unused)}")
        return self
