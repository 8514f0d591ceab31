"""What the processes of `jax.distributed` tell each other. With one process it costs nothing."""

import io

import jax
import numpy as np

from smst_jax.sweeps.rows import Rows


def gather(message: bytes) -> list[bytes]:
    """Every process's message, in their order."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental.multihost_utils import process_allgather

    lengths = process_allgather(np.array([len(message)]), tiled=True)
    # Each size is compiled once, so there are few.
    size = max(4096, 1 << int(lengths.max()).bit_length())
    padded = np.frombuffer(message.ljust(size, b"\0"), np.uint8)
    messages = process_allgather(padded[None], tiled=True)
    return [row[:length].tobytes() for row, length in zip(messages, lengths, strict=True)]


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
