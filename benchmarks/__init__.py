"""Side-by-side runs against peers; see docs/benchmarks/."""
