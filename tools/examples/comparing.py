"""What a page shows, held against what its examples print."""

from difflib import SequenceMatcher

from tools.examples.lines import Line, agree, read, written
from tools.examples.pages import Block, with_bodies
from tools.examples.running import ExampleError, Output, Transcript, run

# A shown line with the printed one that it stands for. Either may be missing.
Pair = tuple[Line | None, Line | None]

# Every run ends with these, so a page shows them only where it has a reason to.
_CLOSING = ("Status:", "Saved in")
# With six runs, a number that only chance moves is beyond three ranges of them 1 time in 5,000.
_MOST_RUNS = 6


def faults(text: str, variation: int = 0) -> list[str]:
    """How a page's shown output differs from the truth.

    On another processor, rounding soon sends a seeded run down another path, as another seed would.
    So a page that differs from one run is run again with other random numbers, and what it shows
    must then lie within their scatter.
    """
    runs = [run(text, variation)]
    for again in range(1, _MOST_RUNS):
        if not _faults(runs):
            return []
        try:
            runs.append(run(text, 100 * variation + 1000 * again))
        except ExampleError as error:
            return [*_faults(runs), f"with other random numbers, {error}"]
    return _faults(runs)


def _faults(runs: list[Transcript]) -> list[str]:
    found = []
    for outputs in zip(*(one.outputs for one in runs), strict=True):
        place = f"line {outputs[0].block.line}"
        alignments = [_aligned(output) for output in outputs]
        of_shown = [[pair for pair in pairs if pair[0]] for pairs in alignments]
        for pairs in zip(*of_shown, strict=True):
            shown, printed = pairs[0][0], [line for _, line in pairs if line]
            if not (shown.is_omission or shown.is_occasional or agree(shown, printed)):
                truth = printed[0].text if printed else "no such line"
                found.append(f"{place}:\n  shown:   {shown.text}\n  printed: {truth}")
        unshown = [
            [line for shown, line in pairs if not shown and not line.is_occasional]
            for pairs in alignments
        ]
        found += [f"{place}:\n  not shown: {line.text}" for line in min(unshown, key=len)]
    return found


def refreshed(text: str, transcript: Transcript) -> str:
    """The page with what was printed in place of what it showed. Omissions stay where they are."""
    bodies: dict[Block, str] = {}
    for output in transcript.outputs:
        lines = [
            shown if shown and shown.is_omission else printed for shown, printed in _aligned(output)
        ]
        before = bodies.get(output.block, "")
        gap = "\n" if before and not before.splitlines()[-1].startswith("$ ") else ""
        bodies[output.block] = before + gap + output.command + written(list(filter(None, lines)))
    return with_bodies(text, bodies)


def _aligned(output: Output) -> list[Pair]:
    """The cheapest pairing in order, in which an omission takes any lines for nothing."""
    shown = read(output.shown)
    unwanted = tuple(one for one in _CLOSING if not any(x.text.startswith(one) for x in shown))
    printed = [line for line in read(output.printed) if not line.text.startswith(unwanted)]

    # `best[j]` is the cost and the pairs for the shown lines so far and the first j printed ones.
    best: list[tuple[float, tuple[Pair, ...]]] = [
        (j, tuple((None, line) for line in printed[:j])) for j in range(len(printed) + 1)
    ]
    for line in shown:
        before, best = best, []
        for j, (cost, pairs) in enumerate(before):
            options = [(cost + (not line.is_omission), (*pairs, (line, None)))]
            if j and line.is_omission:
                options.append(best[-1])
            elif j:
                other, (cost, pairs) = printed[j - 1], before[j - 1]
                options.append((cost + _cost(line, other), (*pairs, (line, other))))
                options.append((best[-1][0] + 1, (*best[-1][1], (None, other))))
            best.append(min(options, key=lambda option: option[0]))
    return list(best[-1][1])


def _cost(shown: Line, printed: Line) -> float:
    if shown.words == printed.words:
        return 0.0 if agree(shown, [printed]) else 0.1
    return 1.3 - SequenceMatcher(None, shown.words, printed.words).ratio()
