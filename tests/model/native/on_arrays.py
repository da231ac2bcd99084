"""Runs a piece of emitted code on its own."""

import ctypes

import numpy as np
from llvmlite import ir

from smcrun.model.native.compiler import compiled, this_processor
from smcrun.model.native.control import repeat
from smcrun.model.native.lanes import FLOAT, WORD
from smcrun.model.native.memory import load, offset, store


def native_function(write):
    """Compile `write(builder, source, target, count)` into a function of two arrays and a count."""
    module, pointer = ir.Module(), FLOAT.as_pointer()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [pointer, pointer, WORD]), "f")
    builder = ir.IRBuilder(function.append_basic_block())
    write(builder, *function.args)
    builder.ret_void()
    address, engine = compiled(module, "f", this_processor())
    code = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)(address)
    return lambda a, b, count, _owner=engine: code(a.ctypes.data, b.ctypes.data, count)


def on_arrays(formula):
    """Compile `formula(lanes)` into a function of an array."""

    def write(builder, source, target, count):
        def body(at, _):
            store(
                offset(builder, target, at), formula(load(builder, offset(builder, source, at), 8))
            )
            return []

        repeat(builder, 0, count, [], body, step=8)

    code = native_function(write)

    def call(x):
        padded = np.resize(x, -(-len(x) // 8) * 8)
        out = np.empty(len(padded))
        code(padded, out, len(padded))
        return out[: len(x)]

    return call
