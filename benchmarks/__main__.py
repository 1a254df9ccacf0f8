"""Print every figure of docs/performance.md: ``python -m benchmarks [NAME...]``."""

import os
import sys
from importlib import import_module

NAMES = (
    "search",
    "receiver",
    "benches",
    "rivals",
    "predistortion",
    "masks",
    "bias",
    "scaling",
    "kills",
    "safety",
    "reruns",
    "viewer",
    "bench_time",
    "answer",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"there is no benchmark called {unknown.pop()}; choose from {', '.join(NAMES)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        import_module(f"benchmarks.{name}").main()
