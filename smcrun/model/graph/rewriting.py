"""New graphs from old ones."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from smcrun.model.graph.building import gather, spread, where
from smcrun.model.graph.nodes import Node, apply, make, ordered


def with_operands(node: Node, operands: Sequence[Node]) -> Node:
    if all(new is old for new, old in zip(operands, node.operands, strict=True)):
        return node
    if node.op == "where":
        return where(*operands)
    if node.is_elementwise and node.op != "spread":
        return apply(node.op, *operands)
    return make(node.op, operands, node.attribute, node.length, node.axis)


def rewritten(
    roots: Sequence[Node],
    rule: Callable[[Node], Node],
    enter: Callable[[Node], bool] = lambda node: True,
) -> list[Node]:
    """The roots after `rule` has seen each node, with its operands already rewritten."""
    new: dict[Node, Node] = {}
    for node in ordered(roots, enter):
        changed = with_operands(node, [new[one] for one in node.operands]) if enter(node) else node
        new[node] = spread(rule(changed), node.length, node.axis)
    return [new[root] for root in roots]


def substituted(roots: Sequence[Node], meanings: Mapping[Node, Node]) -> list[Node]:
    """The roots with other nodes in the place of some inputs."""
    return rewritten(roots, lambda x: meanings.get(x, x), lambda x: x.has_input)


def taken(node: Node, rows: Node) -> Node:
    """`gather(node, rows)`, arranged so that only those elements are computed."""

    def is_open_to_it(one: Node) -> bool:
        return one.length != 1 and one.is_elementwise and not one.is_constant

    new: dict[Node, Node] = {}
    for one in ordered([node], is_open_to_it):
        if one.length == 1:
            new[one] = one
        elif is_open_to_it(one):
            operands = [new[operand] for operand in one.operands]
            new[one] = operands[0] if one.op == "spread" else with_operands(one, operands)
        elif one.op in ("gather", "product") and not one.is_constant:
            source, index = one.operands
            operands = [source, taken(index, rows)]
            new[one] = make(one.op, operands, one.attribute, rows.length, rows.axis)
        else:
            new[one] = gather(one, rows)
    return spread(new[node], rows.length, rows.axis)


def input_names(roots: Iterable[Node]) -> list[str]:
    nodes = ordered(roots, lambda node: node.has_input)
    return list(dict.fromkeys(node.attribute for node in nodes if node.op == "input"))
