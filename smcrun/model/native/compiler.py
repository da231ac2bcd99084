"""Compiles an emitted module for a processor."""

import threading
from functools import cache, lru_cache
from typing import Any

from llvmlite import binding

_COMPILING = threading.Lock()

Processor = tuple[str, str]
"""LLVM's name for it, and its features."""


@cache
def this_processor() -> Processor:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_host_cpu_name(), features


@lru_cache(maxsize=64)
def _engine(text: str, processor: Processor) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(*processor, opt=2, jit=True)
    module = binding.parse_assembly(text)
    module.triple = target.triple
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def compiled(module: Any, name: str, processor: Processor) -> tuple[int, Any]:
    """A function's address, and the engine that owns its memory."""
    with _COMPILING:
        engine = _engine(str(module), processor)
        return engine.get_function_address(name), engine
