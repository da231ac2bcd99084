"""An objective written as a formula in the config."""

from pydantic import Field

from smcrun.model import graph
from smcrun.model.graph import Node
from smcrun.model.syntax import SourceText
from smcrun.problems.common.formulas import Compiled, read_model
from smcrun.problems.common.goals import chosen_goal
from smcrun.problems.common.setting import Setting
from smcrun.support.options import Options


class ProblemOptions(Options):
    """A formula in the parameters and, with `data`, in columns summed over the rows."""

    minimize: str | None = Field(default=None, description="The formula to make small.")
    maximize: str | None = Field(default=None, description="The formula to make large.")


class FormulaObjective(Compiled):
    # Nothing says that the formula is a plain sum over its rows.
    is_additive = False

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        self.goal, text = chosen_goal(options)
        source = SourceText(text, ("problem", self.goal))
        if not setting.parameters:
            setting.space()  # This says how to list them.
        model = read_model(source, setting, may_invent=False)
        super().__init__(model, setting)
        (value,) = model.formula(may_be_complex=False)
        if value.length != 1:
            source.refuse(
                f"the formula gives {value.length:,} numbers for each point, and must give one. "
                "Wrap it in sum(...)",
                model.result_place,
            )
        self.compile(-value if self.goal == "minimize" else value)

    def height_of_rows(self) -> Node:
        def is_outside(node: Node) -> bool:
            return node.axis != graph.ROWS

        def on_chosen_rows(node: Node) -> Node:
            terms = node.operands[0] if node.op in graph.REDUCTIONS else None
            if terms is None or terms.length != self.rows or is_outside(terms):
                return node
            return graph.reduced(node.op, graph.taken(terms, graph.CHOSEN_ROWS))

        (value,) = self.model.formula(may_be_complex=False)
        (value,) = graph.rewritten([value], on_chosen_rows, is_outside)
        return -value if self.goal == "minimize" else value


def build(options: ProblemOptions, setting: Setting) -> FormulaObjective:
    return FormulaObjective(options, setting)
