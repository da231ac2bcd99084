"""All that is known of one family of distributions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from smcrun.model.graph import ONE, Node, Operand, apply, equal
from smcrun.support.arrays import Array


@dataclass(frozen=True)
class Domain:
    """The values that an argument or an observation may take. An open end is left out."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    is_open: bool = False
    is_whole: bool = False

    def holds(self, x: Node) -> Node:
        """What a link function guarantees is not tested, so its extremes keep their log density."""
        if self.is_open and x.op == "sqrt" and (self.low, self.high) == (0, math.inf):
            x = x.operands[0]
        holds = equal(x, apply("floor", x)) if self.is_whole else ONE
        if self.low > -math.inf and not (self.low == 0 and x.op in ("exp", *_SHARES)):
            holds &= x > self.low if self.is_open else x >= self.low
        if self.high < math.inf and not (self.high == 1 and x.op in _SHARES):
            holds &= x < self.high if self.is_open else x <= self.high
        return holds


_SHARES = ("logistic", "normal_cdf")

REAL = Domain("a finite number")
POSITIVE = Domain("above 0", 0.0, is_open=True)
NOT_NEGATIVE = Domain("at least 0", 0.0)
PROBABILITY = Domain("from 0 to 1", 0.0, 1.0)
FRACTION = Domain("above 0 and below 1", 0.0, 1.0, is_open=True)
COUNT = Domain("a count", 0.0, is_whole=True)
# Of a periodic family: an observation may lie on any turn, and not only within the support.
ANGLE = Domain("a finite angle")


@dataclass(frozen=True)
class Family:
    """Priors, initial samplers and observations all read this. To add a distribution, add one.

    `arguments` names each in order, with its domain; `valid` is any further condition on them.
    Every function below may assume valid arguments, which follow its own.

    `support` gives the least and greatest value, as numbers or nodes. It defaults to the ends of
    `observed`, which is what a row of data must be whatever the arguments.

    `log_density(x, ...)` is for x within the support, ends included. `log_tails(x, ...)` gives
    log P(X <= x) and log P(X > x), each precise however small the probability, for x strictly
    within it or, in a discrete family, a whole number below its top. Both take and give nodes.
    They are written plainly, as in `log(1 - p)`: `simplify.py` finds the stable form for a link.

    `draw(rng, shape, ...)` takes NumPy floats that spread to `shape`.

    `mean(...)` takes and gives nodes. It is the centre of a symmetric family, even where the tails
    are too heavy for a mean, and None if the family never has one.
    """

    arguments: dict[str, Domain]
    log_density: Callable[..., Node]
    log_tails: Callable[..., tuple[Node, Node]]
    draw: Callable[..., Array]
    observed: Domain = REAL
    support: Callable[..., tuple[Operand, Operand]] | None = None
    valid: Callable[..., Node] | None = None
    mean: Callable[..., Node] | None = None

    @property
    def discrete(self) -> bool:
        return self.observed.is_whole
