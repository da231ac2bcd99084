"""The settings that methods share."""

from typing import Self

from pydantic import Field

from smcrun.smc.resampling import Scheme
from smcrun.support.errors import InputError
from smcrun.support.options import Count, Number, Options

# One array of this many numbers takes 1.6 GB.
MAX_CELLS = 200_000_000


class Limits(Options):
    max_evaluations: Count | None = Field(
        default=None, ge=1, description="Never evaluate more points than this."
    )
    max_seconds: Number | None = Field(
        default=None,
        gt=0,
        description="Stop after this long, and a little more to report what was found.",
    )

    @classmethod
    def shared_with(cls, other: Options) -> Self:
        """The settings of another method that also apply to this one."""
        theirs = type(other).model_fields
        # `move` means different things to different methods.
        alike = {
            name
            for name, field in cls.model_fields.items()
            if name in theirs and (name != "move" or theirs[name].annotation == field.annotation)
        }
        return cls(**other.model_dump(include=alike, exclude_none=True))


class DuplicateOptions(Options):
    fold: Count = Field(default=4, ge=2, description="Copies of the cloud in each round.")
    rounds: Count = Field(default=1, ge=1, le=30, description="How many times to duplicate.")

    @property
    def growth(self) -> int:
        return self.fold**self.rounds


class Duplicating(Limits):
    duplicate: DuplicateOptions | None = Field(
        default=None, description="Enlarge the final cloud by k-fold duplication."
    )


class ParticleOptions(Duplicating):
    particles: Count = Field(default=1000, ge=4, description="The size of the cloud.")
    ess: Number = Field(
        default=0.5,
        gt=0,
        lt=1,
        description="The effective sample size, as a share, that each step keeps.",
    )
    resampling: Scheme = Field(default="systematic", description="The resampling scheme.")
    acceptance: Number = Field(
        default=2.0,
        gt=0,
        le=1000,
        description="Each stage moves until its acceptance rates add up to this.",
    )


def check_size(particles: int, dimension: int, duplicate: DuplicateOptions | None = None) -> None:
    particles *= duplicate.growth if duplicate else 1
    if max(particles, dimension) * max(dimension, 4) > MAX_CELLS:
        raise InputError(
            f"{particles:,} particles in {dimension:,} dimension(s) pass the limit of "
            f"{MAX_CELLS:,} numbers in a cloud or its covariance. Use fewer.",
            ("method", "duplicate" if duplicate else "particles"),
        )
