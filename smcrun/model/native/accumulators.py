"""What a loop carries from one element to the next in order to reduce them to one number."""

import math

from smcrun.model.graph import Node, is_condition
from smcrun.model.native import fastmath
from smcrun.model.native.control import State, if_any
from smcrun.model.native.lanes import Lanes
from smcrun.model.native.shared import log

# Elements are added in runs of this many, so that rounding grows slowly with their number. A run
# of factors from 1 to 2 cannot overflow either.
RUN = 512
# A running product stays within these, so it never loses digits to underflow.
_LEAST, _MOST = 1e-290, 1e290


class Accumulator:
    """`start` is the state before any element. `close` ends a run, after which the first entry of
    the state is the result so far."""

    start: tuple[float, ...]

    def include(self, state: State, x: Lanes) -> State:
        raise NotImplementedError

    def close(self, state: State) -> State:
        return state


class _Sum(Accumulator):
    start = (0.0, 0.0)

    def include(self, state: State, x: Lanes) -> State:
        return [state[0], state[1] + x]

    def close(self, state: State) -> State:
        return [state[0] + state[1], state[1].constant(0.0)]


class _Product(Accumulator):
    start = (1.0,)

    def include(self, state: State, x: Lanes) -> State:
        return [state[0] * x]


class _Extreme(Accumulator):
    def __init__(self, sign: str, may_be_nan: bool) -> None:
        self._sign, self._may_be_nan = sign, may_be_nan
        self.start = (math.inf if sign == "<" else -math.inf,)

    def include(self, state: State, x: Lanes) -> State:
        is_taken = x.compare(self._sign, state[0])
        if self._may_be_nan:
            is_taken |= x.compare("!=", x)
        return [is_taken.choose(x, state[0])]


class _SumOfLogs(Accumulator):
    """One logarithm for a whole run's product."""

    start = (0.0, 1.0)

    def __init__(self, is_near_one: bool) -> None:
        self._is_near_one = is_near_one

    def include(self, state: State, x: Lanes) -> State:
        total, product = state[0], state[1] * x
        if self._is_near_one:
            return [total, product]
        is_safe = (product > _LEAST) & (product < _MOST)

        def rescaled() -> State:
            """With no call, which would drive the loop's values out of their registers."""
            (first, old), (second, new) = fastmath.split(state[1]), fastmath.split(x)
            return [total + (first + second) * math.log(2), old * new]

        return if_any(~is_safe, [total, product], rescaled, is_rare=True)

    def close(self, state: State) -> State:
        return [state[0] + log(state[1]), state[1].constant(1.0)]


def accumulator(node: Node) -> Accumulator:
    if node.op == "sum_of_logs":
        return _SumOfLogs(node.attribute)
    if node.op in ("min", "max"):
        return _Extreme("<" if node.op == "min" else ">", not is_condition(node.operands[0]))
    return _Sum() if node.op == "sum" else _Product()
