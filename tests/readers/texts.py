from pathlib import Path

import numpy as np

import smst_jax as smst

SAMPLES = Path(__file__).parent / "samples"


def read(folder, text, name="model.ode", **options):
    (path := folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return smst.read_model(path, **options)


def first_rates(model, t=0.0):
    return np.asarray(model.system.field(model.start, model.params, t))
