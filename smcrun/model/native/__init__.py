"""Vector arithmetic, emitted as LLVM code."""
