import numpy as np
import pytest

import jaxtoss
from jaxtoss import io
from jaxtoss.video.auto import follow
from tests.video.auto.clips import film, seen_by, shaken


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    clip = film(behind=seen_by(shaken(0)))[0]
    fit = jaxtoss.background(clip[::2], min_area=5, region=np.tri(48, 64, 30))
    io.write_background_fit(path := tmp_path_factory.mktemp("fit") / "fit.npz", fit)
    return clip, fit, path


def test_a_saved_fit_treats_other_frames_as_the_fit_did(saved):
    clip, fit, path = saved
    before, after = (follow(x, clip[1::6]) for x in (fit, io.read_background_fit(path)))
    assert before.masks.any() and before.scene.may_move
    for name in ("background", "masks", "transforms", "basis", "status"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"kind": "restore"}, "no saved fit of `background`"),
        ({"keys": np.array([{}], object)}, "pickle"),
        ({"full": np.zeros((1, 3, 5, 5))}, "do not suit"),
        ({"levels.span": np.nan}, "NaN"),
        ({"fitted.poses": np.zeros((3, 3, 3))}, "fitted.poses"),
    ],
)
def test_a_file_that_is_newer_damaged_or_pickled_is_refused(saved, tmp_path, change, cause):
    with np.load(saved[2]) as archive:
        np.savez(tmp_path / "bad.npz", **dict(archive) | change)
    with pytest.raises(ValueError, match=cause):
        io.read_background_fit(tmp_path / "bad.npz")


def test_frames_in_other_units_are_warned_of(saved):
    with pytest.warns(UserWarning, match="times as bright"):
        follow(saved[1], saved[0][:2] / 255)
