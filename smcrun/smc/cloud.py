"""The particles, and the state of a run between two steps of the loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from smcrun.smc.weights import effective_size, log_sum, normalised
from smcrun.support.arrays import Array, Floats

Powers = Mapping[str, float]
Record = TypeVar("Record", bound=Mapping[str, object])


@dataclass(frozen=True)
class Cloud:
    """Weighted points, one to a row, which index like an array so that caches follow resampling.

    A target is a product of factors, each raised to a power. `terms` holds the logarithm of each
    factor at each point, and `extras` whatever else belongs to a particle, such as its filter.
    """

    points: Array
    terms: dict[str, Floats]
    log_weights: Floats
    extras: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, points: Array, terms: dict[str, Floats], extras: dict[str, Array] | None = None
    ) -> "Cloud":
        """Equally weighted."""
        return cls(points, terms, np.zeros(len(points)), extras or {})

    @classmethod
    def joined(cls, clouds: Sequence["Cloud"]) -> "Cloud":
        return cls(
            np.concatenate([one.points for one in clouds]),
            {name: np.concatenate([one.terms[name] for one in clouds]) for name in clouds[0].terms},
            np.concatenate([one.log_weights for one in clouds]),
            {key: np.concatenate([one.extras[key] for one in clouds]) for key in clouds[0].extras},
        )

    def __len__(self) -> int:
        return len(self.log_weights)

    def __getitem__(self, index: Array | slice) -> "Cloud":
        # Sums over a few coordinates are much quicker when each coordinate is contiguous.
        by_position = isinstance(index, np.ndarray) and index.dtype != bool
        return Cloud(
            self.points.T.take(index, axis=-1).T if by_position else self.points[index],  # type: ignore[arg-type]
            {name: term[index] for name, term in self.terms.items()},
            self.log_weights[index],
            {name: extra[index] for name, extra in self.extras.items()},
        )

    @property
    def weights(self) -> Floats:
        return normalised(self.log_weights)

    @property
    def ess(self) -> float:
        """The effective sample size as a share of the particles."""
        return effective_size(self.log_weights) / len(self)

    def unweighted(self) -> "Cloud":
        return Cloud.of(self.points, self.terms, self.extras)

    def log_density(self, powers: Powers) -> Floats:
        """The log target. Use `log_ratio` for a difference, which large powers cannot blur."""
        total = np.zeros(len(self))
        for name, power in powers.items():
            if power:
                total += power * self.terms[name]
        return total

    def log_ratio(self, other: "Cloud", powers: Powers) -> Floats:
        """The log target at the other cloud's points minus that at these."""
        total = np.zeros(len(self))
        with np.errstate(invalid="ignore", over="ignore"):
            for name, power in powers.items():
                if power:
                    total += power * (other.terms[name] - self.terms[name])
        return total

    def replaced(self, chosen: Array, other: "Cloud") -> "Cloud":
        """With the chosen particles taken from `other`; the weights stay."""

        def mixed(new: Array, old: Array) -> Array:
            return np.where(chosen, new.T, old.T).T

        return Cloud(
            mixed(other.points, self.points),
            {name: mixed(other.terms[name], term) for name, term in self.terms.items()},
            self.log_weights,
            {name: mixed(other.extras[name], extra) for name, extra in self.extras.items()},
        )


@dataclass(frozen=True)
class Stage:
    """All that the loop needs to go on, as plain arrays and numbers.

    `tuning` is what the parts have learnt, `report` what they say of the latest step, and
    `history` the reports so far.
    """

    cloud: Cloud
    powers: dict[str, float]
    index: int = 0
    log_evidence: float = 0.0
    tuning: dict[str, Any] = field(default_factory=dict)
    report: dict[str, float] = field(default_factory=dict)
    history: tuple[dict[str, float], ...] = ()

    def reweighted(self, increments: Floats, offset: float = 0.0, **changes: Any) -> "Stage":
        """Multiply the weights by `exp(increments + offset)`, and the evidence by their mean."""
        before = self.cloud.log_weights
        after = before + increments
        gain = log_sum(after) - log_sum(before)
        cloud = replace(self.cloud, log_weights=after - gain)
        return replace(
            self,
            cloud=cloud,
            log_evidence=self.log_evidence + gain + offset,
            report=self.report | {"ess": cloud.ess},
            **changes,
        )

    def reporting(self, **figures: float) -> "Stage":
        return replace(self, report=self.report | figures)

    def tuning_as(self, record: type[Record]) -> Record:
        """`tuning` itself, typed as the `TypedDict` in which a part declares its keys."""
        return cast(Record, self.tuning)

    def tuning_for(self, *keys: str) -> dict[str, Any]:
        """Those of these entries that it has, to pass on to a new stage."""
        return {key: self.tuning[key] for key in keys if key in self.tuning}

    def tuned(self, **entries: Any) -> "Stage":
        """With these entries of `tuning` set, in a new dictionary."""
        return replace(self, tuning=self.tuning | entries)

    def with_terms(self, **terms: Floats) -> "Stage":
        """With these terms of the cloud set. The weights and the other terms stay."""
        return replace(self, cloud=replace(self.cloud, terms=self.cloud.terms | terms))
