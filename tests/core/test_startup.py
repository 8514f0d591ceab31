import os

import jaxlib
import pytest

from smst_jax.core import startup

EMITTERS, YNN = "--xla_cpu_use_fusion_emitters", "--xla_cpu_experimental_ynn_fusion_type="
OURS = f"{EMITTERS}=false {YNN}"


@pytest.mark.parametrize(
    ("version", "before", "after"),
    [
        ("0.10.2", "", OURS),
        ("0.10.2", "--other=4", f"--other=4 {OURS}"),
        ("0.10.2", f"{EMITTERS}=true", f"{EMITTERS}=true {YNN}"),
        ("0.10.2", "flags.txt", "flags.txt"),
        ("0.11.0", "", ""),
    ],
)
def test_the_user_s_flags_are_kept(monkeypatch, version, before, after):
    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.setenv("XLA_FLAGS", before)
    startup.configure()
    assert os.environ["XLA_FLAGS"] == after
