"""SABL's groups: equal runs of one cloud's rows, which never exchange particles."""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.resampling import SCHEMES, Scheme
from smcrun.smc.weights import log_sum, normalised
from smcrun.support.arrays import Floats
from smcrun.support.errors import RunError


class _GroupTuning(TypedDict, total=False):
    """Each group's log evidence less the whole stage's."""

    shares: Floats


def group_shares(stage: Stage) -> Floats:
    return stage.tuning_as(_GroupTuning)["shares"]


def joined(groups: list[Stage]) -> Stage:
    shares = np.array([one.log_evidence for one in groups])
    cloud = Cloud.joined([one.cloud for one in groups])
    return Stage(cloud, groups[0].powers, tuning=groups[0].tuning | {"shares": shares})


def parted(stage: Stage) -> list[Stage]:
    shares = group_shares(stage)
    size = len(stage.cloud) // len(shares)
    return [
        replace(
            stage,
            cloud=stage.cloud[group * size : (group + 1) * size],
            log_evidence=stage.log_evidence + float(share),
            tuning=stage.tuning_for("rows"),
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
        shares = group_shares(stage)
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
        return replace(stage, cloud=cloud).tuned(shares=shares + gains)
