import subprocess
import sys

PROGRAM = """
import os, warnings
import jax, numpy as np, scipy.linalg, scipy.special

def settings():
    return dict(os.environ), dict(jax.config.values), np.geterr(), list(warnings.filters)

environment, config, *others = settings()
import smst_jax
new_environment, new_config, *new_others = settings()
assert new_environment == environment
assert {name for name in config if new_config[name] != config[name]} == {"jax_enable_x64"}
assert new_others == others
"""


def test_importing_changes_nothing_but_the_floats(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
