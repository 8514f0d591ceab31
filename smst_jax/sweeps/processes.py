"""What the processes of `jax.distributed` tell each other. With one process it costs nothing."""

import io

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smst_jax.core.compiling import rounded_up
from smst_jax.sweeps.rows import Rows


def gather(message: bytes) -> list[bytes]:
    """Every process's message, in their order."""
    if jax.process_count() == 1:
        return [message]
    lengths = _stacked(np.array(len(message)))
    padded = message.ljust(rounded_up(lengths.max(), 4096, 2), b"\0")
    messages = _stacked(np.frombuffer(padded, np.uint8))
    return [row[:length].tobytes() for row, length in zip(messages, lengths, strict=True)]


def _stacked(own: np.ndarray) -> np.ndarray:
    """Every process's array. One device of each takes part: JAX's own `process_allgather` needs
    all processes to have equally many."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([first[rank] for rank in sorted(first)]), ("processes",))
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["processes"], []))
    part = jax.device_put(own[None], first[jax.process_index()])
    array = jax.make_array_from_single_device_arrays((len(first), *own.shape), split, [part])
    return np.asarray(jax.jit(jax.numpy.asarray, out_shardings=whole)(array).addressable_data(0))


def gather_rows(rows: Rows) -> list[Rows]:
    if jax.process_count() == 1:
        return [rows]
    rows.write(message := io.BytesIO())
    archives = (np.load(io.BytesIO(one), allow_pickle=False) for one in gather(message.getvalue()))
    return [Rows.read(archive) for archive in archives]


def require_same(description: str) -> None:
    if len(set(gather(description.encode()))) > 1:
        raise ValueError(
            "The processes were given different sweeps. Each must call sweep with the same "
            "function, params, over and options."
        )
