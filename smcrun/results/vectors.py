"""The vectors among a run's labels, such as level[c1], level[c2] and so on."""

from collections.abc import Iterable

# A list of more parameters than this is shortened, by summarising its longest vectors.
_MOST_LISTED = 30
_SHORTEST_SUMMARISED = 5


def split(label: str) -> tuple[str, str | None]:
    """The name, and what stands in square brackets after it."""
    name, _, rest = label.partition("[")
    return (name, rest[:-1]) if name and rest.endswith("]") else (label, None)


def vectors(labels: Iterable[str]) -> dict[str, list[str]]:
    """The labels of the elements, by the name of their vector."""
    found: dict[str, list[str]] = {}
    for label in labels:
        name, element = split(label)
        if element is not None:
            found.setdefault(name, []).append(label)
    return found


def listed_and_summarised(labels: Iterable[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The labels to show one by one, and the vectors that are too long for that."""
    labels = list(labels)
    every, left, hidden = vectors(labels), len(labels), set[str]()
    # Vectors of one length, such as the effects of one group, are treated alike.
    for length in sorted({len(one) for one in every.values()}, reverse=True):
        if left > _MOST_LISTED and length >= _SHORTEST_SUMMARISED:
            hidden.update(label for one in every.values() if len(one) == length for label in one)
            left = len(labels) - len(hidden)
    listed = [label for label in labels if label not in hidden]
    return listed, {name: one for name, one in every.items() if one[0] in hidden}
