"""SABL's groups: equal runs of one cloud's rows, which never exchange particles."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.resampling import SCHEMES, Scheme
from smcrun.smc.weights import log_sum, normalised
from smcrun.support.errors import RunError


def joined(groups: list[Stage]) -> Stage:
    """`shares` is each group's log evidence less the whole stage's."""
    shares = np.array([one.log_evidence for one in groups])
    cloud = Cloud.joined([one.cloud for one in groups])
    return Stage(cloud, groups[0].powers, tuning=groups[0].tuning | {"shares": shares})


def parted(stage: Stage) -> list[Stage]:
    shares = stage.tuning["shares"]
    size = len(stage.cloud) // len(shares)
    return [
        replace(
            stage,
            cloud=stage.cloud[group * size : (group + 1) * size],
            log_evidence=stage.log_evidence + float(share),
            tuning={"rows": stage.tuning["rows"]} if "rows" in stage.tuning else {},
        )
        for group, share in enumerate(shares)
    ]


@dataclass(frozen=True)
class WithinGroups:
    """The S phase (Geweke 2015, section 2). Each group's mean weight goes into its evidence."""

    scheme: Scheme

    def is_due(self, stage: Stage) -> bool:
        return True

    def apply(self, stage: Stage, rng: Generator) -> Stage:
        shares = stage.tuning["shares"]
        log_weights = stage.cloud.log_weights.reshape(len(shares), -1)
        size = log_weights.shape[1]
        gains = np.array([log_sum(one) for one in log_weights]) - np.log(size)
        if not np.isfinite(gains).all():
            raise RunError(
                "Every particle of one group is impossible under the next target. "
                "Use more particles."
            )
        ancestors = [
            group * size + SCHEMES[self.scheme](normalised(one), size, rng)
            for group, one in enumerate(log_weights)
        ]
        cloud = stage.cloud[np.concatenate(ancestors)].unweighted()
        return replace(stage, cloud=cloud, tuning=stage.tuning | {"shares": shares + gains})
