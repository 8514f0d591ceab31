import importlib
import os
import platform
import sys

import jax
import scipy

NAMES = ("sitting", "manifold", "return_map", "surface", "orbits", "continuation", "fit")
NAMES += ("diagram", "page", "sweep", "size")

chosen = sys.argv[1:] or NAMES
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"No benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(NAMES)}.")
print(
    f"{jax.devices()[0].device_kind} ({platform.machine()}, {os.cpu_count()} cores), "
    f"JAX {jax.__version__}, scipy {scipy.__version__}"
)
for name in chosen:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n{module.__doc__}\n\n| measure | ratio | detail |\n| --- | --- | --- |")
    module.run()
