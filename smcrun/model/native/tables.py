"""Constants that an emitted loop reads one at a time, which keeps its code short."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from smcrun.model.native.lanes import FLOAT, WORD, Lanes


def entry(builder: Any, name: str, values: Iterable[float], index: Any) -> Lanes:
    """`values[index]` as one lane. The module holds one table under each name."""
    module = builder.module
    if name not in module.globals:
        numbers = [float(one) for one in values]
        table = ir.GlobalVariable(module, ir.ArrayType(FLOAT, len(numbers)), name)
        table.initializer = ir.Constant(table.value_type, numbers)
        table.linkage, table.global_constant = "internal", True
    return Lanes.of(builder, builder.load(builder.gep(module.globals[name], [WORD(0), index])))
