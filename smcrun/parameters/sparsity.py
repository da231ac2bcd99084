"""Zero-norm limits and integer switches, which make a problem a choice among subsets.

A *pattern* holds all that is discrete: the value of each integer, choice or permutation element,
then a flag for each comparison that a constraint counts, such as each `w > 0` in `sum(w > 0) <= 4`.
A flag of 0 confines its element to where the comparison is false, and 1 leaves it free. Given a
pattern, what is left is an ordinary problem in a box.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smcrun.model import graph
from smcrun.model.graph import Node
from smcrun.model.program import Program
from smcrun.parameters.constraints import Equation, Inequality, margin_of
from smcrun.parameters.ranges import Ranges, ranges_of
from smcrun.parameters.space import Space
from smcrun.support.arrays import Array, Floats

_COMPARISONS = ("less", "less_equal", "equal", "not_equal")


def sparsity_of(space: Space, height: object = None) -> "Sparsity | None":
    """None unless a constraint or the objective counts real elements, or a switch can fix one.

    `height` is the objective's graph, if it is one.
    """
    penalties = _penalties(height, space) if isinstance(height, Node) else []
    are_formulas = all(one.is_formula for one in (*space.inequalities, *space.equations))
    if not ((space.is_constrained or penalties) and are_formulas) or space.is_discrete.all():
        return None
    sparsity = Sparsity(space, penalties)
    return sparsity if sparsity.candidates else None


def _penalties(height: Node, space: Space) -> list[Node]:
    """The comparisons that the objective counts, and that change at one exact value of a real
    parameter: `w != 0`, or `w > 0` where 0 is the lower bound. No random point has that value."""
    reals = {one.name: one for one in space.parameters if not one.is_discrete}

    def is_penalty(node: Node) -> bool:
        match node.op, node.operands:
            case "equal" | "not_equal", sides:
                one, other = sorted(sides, key=lambda side: side.is_constant)
                return one.op == "input" and one.attribute in reals and other.is_constant
            case "less", (least, one) if one.op == "input" and least.op == "number":
                return (
                    one.attribute in reals and (reals[one.attribute].low == least.attribute).all()
                )
        return False

    counting = (
        x for x in graph.ordered([height]) if x.op in ("sum", "add", "subtract", "multiply")
    )
    return [one for node in counting for one in node.operands if is_penalty(one)]


class Sparsity:
    """`binary` has the places in a pattern of the flags and switches, and `closed` the value of
    each that confines most. `governed` pairs a position in `binary` with a real element that it
    confines. `counts` are the constraints that a pattern settles alone."""

    def __init__(self, space: Space, penalties: Sequence[Node] = ()) -> None:
        self.space = space
        pairs = list(zip(space.parameters, space.spans, strict=True))
        self._low, self._high = np.hstack([(one.low, one.high) for one, _ in pairs])
        self.discrete = np.flatnonzero(np.hstack([[x.is_discrete] * x.size for x, _ in pairs]))
        labels = {one.name: np.arange(span.start, span.stop) for one, span in pairs}
        self._reals = {one.name: labels[one.name] for one, _ in pairs if not one.is_discrete}
        switches = {
            one.name: np.searchsorted(self.discrete, labels[one.name])
            for one, _ in pairs
            if one.options.type == "integer" and one.low.min() >= 0 and one.high.max() <= 1
        }
        self._flags: dict[str, Array] = {}
        self.length = len(self.discrete)
        ranges, meanings, raised = self._add_flags(penalties)
        self._raised = Program(raised, False)
        self.counts: list[tuple[Inequality | Equation, Node]] = []
        self._smooth: list[tuple[Inequality | Equation, Node]] = []
        switches |= self._flags
        self._sort_constraints(meanings, switches, ranges)
        self._ranges = Ranges.joined(ranges)
        self._describe_switches(np.concatenate([np.zeros(0, int), *switches.values()]))
        self._shortfalls = Program([margin_of(node) for _, node in self.counts], False)
        self._margins = Program([_margin(*pair) for pair in self._smooth], False)
        is_equation = [isinstance(one, Equation) for one, _ in self._smooth]
        lengths = [x.length for x in self._margins.outputs]
        self.is_equation = np.repeat(np.array(is_equation, dtype=bool), lengths)

    def _add_flags(
        self, penalties: Sequence[Node]
    ) -> tuple[list[Ranges], dict[Node, Node], list[Node]]:
        """Their ranges, what stands for each counted comparison, and when each flag must be 1."""
        ranges, meanings, raised = [], {}, []
        for node in dict.fromkeys([*self._counted(), *penalties]):
            # It is the equality in `sum(w == 0) >= 16` that confines.
            is_raised = ~node if node.op == "equal" else node
            if (found := ranges_of(~is_raised, self._reals, {})) is None:
                continue
            name = f"flag {len(self._flags)}"
            places = self._flags[name] = self.length + np.arange(node.length)
            self.length += node.length
            found.ends[1] = [[-np.inf], [np.inf]]
            ranges.append(Ranges(found.element, places, found.ends))
            flag = graph.given(name, node.length, node.axis)
            meanings[node] = flag < 0.5 if node.op == "equal" else flag > 0.5
            raised.append(is_raised)
        return ranges, meanings, raised

    def _counted(self) -> Iterator[Node]:
        """Those of a constraint that only counts, and the equality in `w == 0 or w >= 0.1`."""
        for one in self.space.inequalities:
            if one.node.op in _COMPARISONS:
                inner = graph.ordered(one.node.operands, lambda x: not graph.is_condition(x))
                if not any(x.op == "input" and x.attribute in self._reals for x in inner):
                    yield from (x for x in graph.ordered(inner) if x.op in _COMPARISONS)
            else:
                inner = graph.ordered([one.node], lambda x: x.op not in _COMPARISONS)
                yield from (x for x in inner if x.op in ("equal", "not_equal"))

    def _sort_constraints(
        self, meanings: Mapping[Node, Node], switches: Mapping[str, Array], ranges: list[Ranges]
    ) -> None:
        """Each is a count, or a range of single elements, or left to a local search."""
        written: list[Inequality | Equation] = [*self.space.inequalities, *self.space.equations]
        for one in written:
            (node,) = graph.substituted([one.node], meanings)
            if self._reals.keys().isdisjoint(graph.input_names([node])):
                self.counts.append((one, node))
            elif found := ranges_of(node, self._reals, switches):
                ranges.append(found)
            else:
                self._smooth.append((one, node))

    def _describe_switches(self, places: Array) -> None:
        is_fixed = np.zeros(self.length, dtype=bool)
        is_fixed[: len(self.discrete)] = (self._low == self._high)[self.discrete]
        self.binary, ranges = places[~is_fixed[places]], self._ranges
        boxes = [self._confined(np.full(self.length, value)) for value in (0, 1)]
        widths = [np.nan_to_num(high - low)[ranges.element] for low, high in boxes]
        self.closed = np.isin(self.binary, ranges.switch[widths[1] < widths[0]]).astype(float)
        # A switch that only narrows a range leaves room for ordinary moves.
        is_flag = ranges.switch >= len(self.discrete)
        is_governed = np.isin(ranges.switch, self.binary) & (is_flag | (np.minimum(*widths) == 0))
        pairs = np.column_stack([np.searchsorted(self.binary, ranges.switch), ranges.element])
        self.governed = np.unique(pairs[is_governed], axis=0)
        self.candidates = len(np.unique(self.governed[:, 1]))

    def _confined(self, pattern: Floats) -> tuple[Floats, Floats]:
        ranges, low, high = self._ranges, self._low.copy(), self._high.copy()
        values = np.append(pattern, 0)[ranges.switch].astype(int)
        ends = ranges.ends[values, :, np.arange(len(values))]
        np.maximum.at(low, ranges.element, ends[:, 0])
        np.minimum.at(high, ranges.element, ends[:, 1])
        return low, high

    def box(self, pattern: Floats) -> tuple[Floats, Floats]:
        """The bounds of each label. A low end may exceed its high end."""
        low, high = self._confined(pattern)
        low[self.discrete] = high[self.discrete] = pattern[: len(self.discrete)]
        return low, high

    def extreme(self, is_open: bool) -> tuple[Floats, Floats]:
        """The bounds of each label with every flag and switch open, or with every one closed."""
        pattern = np.append(self._low[self.discrete], np.zeros(self.length - len(self.discrete)))
        pattern[self.binary] = 1 - self.closed if is_open else self.closed
        return self._confined(pattern)

    def chosen(self, points: Floats) -> Array:
        """For each point, the labels that lie where only an open flag or switch lets them."""
        numbers, (low, high) = self.space.numbers(points), self.extreme(False)
        is_governed = np.isin(np.arange(len(low)), self.governed[:, 1])
        return is_governed & ((numbers < low) | (numbers > high))

    @cached_property
    def other_axes(self) -> Array:
        """The discrete coordinates that are no switches."""
        switches = self.discrete[self.binary[self.binary < len(self.discrete)]]
        return np.flatnonzero(self.space.is_discrete & ~np.isin(self.space.free, switches))

    def patterns(self, points: Floats) -> Floats:
        """Of these points, with each flag 0 where it can be."""
        space = self.space
        raised = self._raised(space.inputs(space.values(points))) if self._flags else []
        return np.hstack([space.numbers(points)[:, self.discrete], *raised])

    def _inputs(self, numbers: Floats, patterns: Floats) -> dict[str, Floats]:
        pairs = zip(self.space.parameters, self.space.spans, strict=True)
        inputs = {one.name: one.numbers_as_input(numbers[:, span]) for one, span in pairs}
        return inputs | {name: patterns[:, places] for name, places in self._flags.items()}

    def shortfalls(self, patterns: Floats) -> Floats:
        """How far each pattern is from meeting each of the `counts`; zero where it does."""
        if not self.counts:
            return np.zeros((len(patterns), 0))
        numbers = np.zeros((len(patterns), len(self._low)))
        numbers[:, self.discrete] = patterns[:, : len(self.discrete)]
        inputs, found = self._inputs(numbers, patterns), []
        for margins, (_, node) in zip(self._shortfalls(inputs), self.counts, strict=True):
            # A strict inequality can fail by nothing at all.
            fails = ~(margins > 0) if node.op == "less" else ~(margins >= 0)
            found.append((fails * np.fmax(-margins, 1e-6)).sum(axis=1, keepdims=True))
        return np.hstack(found)

    def allows(self, patterns: Floats) -> Array:
        return self.shortfalls(patterns).sum(axis=1) == 0

    def margins(self, points: Floats, pattern: Floats) -> Floats:
        """Of the other constraints: negative where an inequality fails; an equation's residual."""
        if not self._smooth:
            return np.zeros((len(points), 0))
        return np.hstack(self._margins(self._inputs(self.space.numbers(points), pattern[None, :])))

    def failing(self, points: Floats, pattern: Floats) -> list[str]:
        """The constraints that fail at the first of these points, which has this pattern."""
        shortfalls = self.shortfalls(pattern[None, :])[0]
        texts = [one.text for (one, _), gap in zip(self.counts, shortfalls, strict=True) if gap]
        if not texts:
            texts = [text for text, holds in self.space.verdicts(points) if not holds[0]]
        return list(dict.fromkeys(texts))

    def filled(self, points: Floats, rng: Generator) -> Floats:
        """Patterns with the other discrete values of these points, in which the flags and switches
        open in random order for as long as the counts allow."""
        patterns, rows = self.patterns(points), np.arange(len(points))
        patterns[:, self.binary] = self.closed
        shortfall = self.shortfalls(patterns).sum(axis=1)
        for order in rng.permuted(np.tile(np.arange(len(self.binary)), (len(rows), 1)), axis=1).T:
            opened = patterns.copy()
            opened[rows, self.binary[order]] = 1 - self.closed[order]
            offered = self.shortfalls(opened).sum(axis=1)
            is_taken = offered <= shortfall
            patterns[is_taken], shortfall[is_taken] = opened[is_taken], offered[is_taken]
        return patterns

    def confined(self, points: Floats, rng: Generator) -> Floats:
        """Each point moved into the box of a random pattern."""
        low, high = np.array([self.box(one) for one in self.filled(points, rng)]).swapaxes(0, 1)
        return self.space.points(np.clip(self.space.numbers(points), low, high))

    def leaves_no_room(self) -> bool:
        """Whether every pattern fixes some element, so that no random point can be feasible."""
        space, rng = self.space, np.random.default_rng(0)
        anywhere = np.tile(np.clip(0.0, space.low, space.high), (20, 1))
        boxes = map(self._confined, self.filled(anywhere, rng))
        return all(((low >= high) & (self._low < self._high)).any() for low, high in boxes)

    def subspace(self, point: Floats) -> Space:
        """The space of the real elements that this point leaves free, with the point as start."""
        pattern = self.patterns(point[None, :])[0]
        emptied = pattern.copy()
        emptied[len(self.discrete) :] = 0
        # A count that needs some elements to stay away from zero must still be watched.
        is_kept = self.shortfalls(emptied[None, :])[0] > 0
        kept = [one for (one, _), is_so in zip(self.counts, is_kept, strict=True) if is_so]
        kept += [one for one, _ in self._smooth]
        return self.space.within(*self.box(pattern), self.space.numbers(point[None, :])[0], kept)


def _margin(written: Inequality | Equation, node: Node) -> Node:
    return node.operands[0] - node.operands[1] if isinstance(written, Equation) else margin_of(node)
