import matplotlib.pyplot as plt

from smst_jax.paper.figures import FIGURES


def run(recipe):
    """A recipe's results and the page's computed values, after checks of its figure."""
    figure, results = recipe()
    figure.canvas.draw()
    for ax in figure.axes:
        assert ax.lines
        assert ax.get_legend()
        labels = [ax.xaxis.label, ax.yaxis.label, *([ax.zaxis.label] if ax.name == "3d" else [])]
        assert all(label.get_text() for label in labels)
        for artist in (*labels, ax.get_legend()):
            assert figure.bbox.padded(1).count_contains(artist.get_window_extent().corners()) == 4
    plt.close(figure)
    rows = [row for entry in FIGURES if entry.recipe is recipe for row in entry.compare(results)]
    return results, [computed for _, _, computed in rows]
