from jaxtoss import sweep
from jaxtoss.plans import pictures


def test_a_heat_map_shows_each_pair_at_the_best_of_the_rest():
    grid = {"a": [1, 2], "b": [10, 20, 30], "c": [100, 200]}
    table = sweep(lambda x, w: {"age": x * (w.a + w.b + w.c)}, {r"$\bad$": 1.0}, grid)
    figure = pictures.heat_maps(table, "age", r"$\bad$")
    figure.draw_without_rendering()
    assert figure.axes[0].images[0].get_array().tolist() == [[111, 112], [121, 122], [131, 132]]
    assert (figure.axes[2].get_xlabel(), figure.axes[2].get_ylabel()) == ("b", "c")

    image = figure.axes[0].images[0]
    assert image.colorbar.extend == "max"
    off_scale = (image.to_rgba(image.get_array()) == image.cmap.get_over()).all(axis=-1)
    assert off_scale.tolist() == [[False, False], [False, False], [True, True]]
