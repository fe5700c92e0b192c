import itertools

import numpy as np
import pytest
from skimage import measure

from jaxtoss.video import Tracker, track


def discs(*circles, shape=(120, 160)):
    y, x = np.ogrid[: shape[0], : shape[1]]
    return sum(((x - a) ** 2 + (y - b) ** 2 <= r**2 for a, b, r in circles), np.zeros(shape)) > 0


def numbers(masks, **settings):
    """Each frame's, from left to right."""
    found = sorted(track(masks, **settings), key=lambda each: (each.frame, each.x))
    return [[e.object for e in group] for _, group in itertools.groupby(found, lambda e: e.frame)]


@pytest.mark.parametrize("density", [0.002, 0.05, 0.4, 1])
@pytest.mark.parametrize("scale", [(1, 1), (2, 3)])
def test_objects_are_measured_as_by_scikit_image(density, scale):
    mask = np.random.default_rng(0).random((40, 50)) < density
    large = mask.repeat(scale[0], 0).repeat(scale[1], 1)
    expected = [
        (*r.centroid[::-1], r.area, *r.bbox[1::-1], *r.image.shape[::-1])
        for r in measure.regionprops(measure.label(large))
    ]
    np.testing.assert_allclose([each[3:] for each in track([mask], shape=large.shape)], expected)


def test_a_crowd_keeps_its_numbers():
    rng = np.random.default_rng(0)
    homes = np.mgrid[10:300:20, 10:300:20].reshape(2, -1).T
    masks = np.zeros((20, 300, 300), bool)
    for mask in masks:
        mask[*(homes + rng.integers(-2, 3, homes.shape)).T] = True
    cells = {(each.object, each.x // 20, each.y // 20) for each in track(masks)}
    assert len(cells) == len(homes)


def test_animals_that_pass_each_other_closely_keep_their_numbers():
    # At the pass, each is nearer to where the other was than to where it was itself.
    masks = [discs((10 + 9 * t, 58, 2), (149 - 9 * t, 64, 2)) for t in range(16)]
    assert {(each.object, each.y) for each in track(masks)} == {(1, 58), (2, 64)}


def test_a_speck_does_not_take_over_an_animal():
    masks = [discs((50, 50, 9)), discs((62, 50, 9), (49, 50, 1))]
    assert numbers(masks) == [[1], [2, 1]]
    assert numbers(masks, min_area=6) == [[1], [1]]


def test_a_hidden_animal_is_awaited_for_a_while():
    masks = [discs((10 + 5 * t, 50, 4)) & (not 8 <= t < 14) for t in range(20)]
    assert numbers(masks, patience=6)[-1] == [1] and numbers(masks, patience=5)[-1] == [2]


def test_a_far_object_is_a_new_one():
    masks = [discs((20, 20, 3)), discs((90, 20, 3))]
    assert numbers(masks) == [[1], [2]] and numbers(masks, reach=80) == [[1], [1]]


def test_a_cut_ends_the_tracks():
    tracker, mask = Tracker(), discs((20, 20, 3))
    tracker.update(mask, 0, 0.0)
    tracker.cut()
    assert tracker.update(mask, 1, 0.1)[0].object == 2


def test_masks_are_taken_one_at_a_time():
    endless = track(itertools.repeat(np.eye(3)), frames=itertools.count(7, 2), times=[0.5, 0.7])
    assert [each[:3] for each in itertools.islice(endless, 2)] == [(7, 0.5, 1), (9, 0.7, 1)]
    with pytest.raises(ValueError, match="more masks than"):
        next(endless)


@pytest.mark.parametrize(
    ("masks", "settings", "cause"),
    [(np.eye(3), {}, "shape"), ([], {"reach": 0}, "reach"), ([], {"patience": -1}, "patience")],
)
def test_bad_arguments(masks, settings, cause):
    with pytest.raises(ValueError, match=cause):
        list(track(masks, **settings))
