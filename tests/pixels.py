"""What a saved figure shows."""

import numpy as np
from matplotlib.colors import to_rgb


def has_colour(pixels, colour):
    return np.abs(pixels[..., :3] - to_rgb(colour)).max(axis=-1) < 0.05


def colours_at(image, ax, points):
    """The pixels of the saved image at these points of the axes' data."""
    columns, heights = ax.transData.transform(points).astype(int).T
    return image[len(image) - 1 - heights, columns]
