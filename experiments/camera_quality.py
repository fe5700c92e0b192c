"""`background` on shaken clips, bursts and small animals, and OpenCV's alignment as its peer."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import jaxtoss
import jaxtoss.io
from experiments.datasets import load_clip
from experiments.pipe_tables import table

SHAKEN = ("HighwayI", "CaVignal", "Board")
SHIFT, TURN, ZOOM = 4, 0.01, 0.005
"""The deviations of a frame's shake: in pixels, in radians and as a share."""


def shaken(clip: np.ndarray, interpolation: str) -> np.ndarray:
    """The clip with each frame moved at random, by OpenCV's LINEAR or CUBIC interpolation."""
    cv2, random, size = _opencv(), np.random.default_rng(0), clip.shape[2:0:-1]
    how = {"flags": getattr(cv2, f"INTER_{interpolation}"), "borderMode": cv2.BORDER_REFLECT}

    def shake(frame: np.ndarray) -> np.ndarray:
        turn, zoom = np.degrees(TURN * random.normal()), 1 + ZOOM * random.normal()
        motion = cv2.getRotationMatrix2D((size[0] / 2, size[1] / 2), turn, zoom)
        motion[:, 2] += SHIFT * random.normal(size=2)
        return cv2.warpAffine(frame, motion, size, **how)

    return np.stack([shake(frame) for frame in clip])


def ecc_poses(clip: np.ndarray) -> list[np.ndarray]:
    """Each frame's homography to the first, by ECC at its defaults, started from the last one."""
    cv2, greys = _opencv(), [_grey(frame) for frame in clip]
    warps = [np.eye(3, dtype=np.float32)]
    for grey in greys[1:]:
        warps.append(
            cv2.findTransformECC(greys[0], grey, warps[-1].copy(), cv2.MOTION_HOMOGRAPHY)[1]
        )
    return [np.linalg.inv(warp) for warp in warps]


def sift_poses(clip: np.ndarray) -> list[np.ndarray]:
    """The same by SIFT, Lowe's ratio test and RANSAC. A frame that is not found keeps the last."""
    cv2 = _opencv()
    sift, matcher = cv2.SIFT_create(), cv2.BFMatcher()
    (anchors, known), *others = (sift.detectAndCompute(_grey(frame), None) for frame in clip)
    poses: list[np.ndarray] = [np.eye(3)]
    for points, descriptors in others:
        pairs = matcher.knnMatch(descriptors, known, 2)
        good = [best for best, second in pairs if best.distance < 0.75 * second.distance]
        places = np.array([(points[m.queryIdx].pt, anchors[m.trainIdx].pt) for m in good])
        enough = len(good) >= 4
        pose = cv2.findHomography(places[:, 0], places[:, 1], cv2.RANSAC, 3)[0] if enough else None
        poses.append(poses[-1] if pose is None else pose)
    return poses


def aligned_median(clip: np.ndarray, find_poses: Callable[[np.ndarray], list]) -> np.ndarray:
    """The median of the frames, warped on to the first."""
    cv2, size = _opencv(), clip.shape[2:0:-1]
    pairs = zip(clip, find_poses(clip), strict=True)
    warped = [cv2.warpPerspective(*pair, size, borderMode=cv2.BORDER_REPLICATE) for pair in pairs]
    return np.median(warped, axis=0)


def age_at_best_alignment(truth: np.ndarray, picture: np.ndarray) -> float:
    """The AGE after ECC and Lanczos interpolation have put the picture on the truth."""
    cv2, start = _opencv(), np.eye(3, dtype=np.float32)
    greys = (np.float32(_grey(x)) for x in (truth, picture))
    warp = cv2.findTransformECC(*greys, start, cv2.MOTION_HOMOGRAPHY)[1]
    how = {"flags": cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP, "borderMode": cv2.BORDER_REPLICATE}
    moved = cv2.warpPerspective(picture, warp, truth.shape[1::-1], **how)
    return float(jaxtoss.metrics.age(truth, moved.clip(0, 255)))


def blobs_touched(clip: np.ndarray, masks: np.ndarray) -> tuple[int, int]:
    """Of the blobs of over 60 pixels, 30 levels under the median: those touched, and all."""
    median, touched, count = np.median(clip, axis=0), 0, 0
    for frame, mask in zip(clip, masks, strict=True):
        labels: Any = ndimage.label(median - frame > 30)[0]  # pyright: ignore[reportIndexIssue]
        large = np.flatnonzero(np.bincount(labels.ravel())[1:] > 60) + 1
        touched, count = touched + int(np.isin(large, labels[mask]).sum()), count + len(large)
    return touched, count


def tables(data: Path) -> dict[str, str]:
    """The AGE of shaken clips, and the fish that are found."""
    rows = []
    for name in SHAKEN:
        clip, truth = load_clip(data, name)
        cubic, linear = shaken(clip, "CUBIC"), shaken(clip, "LINEAR")
        peer = aligned_median(cubic, sift_poses).astype(np.float32)
        pictures = _background(cubic), _background(linear), peer
        rows.append([name, *(age_at_best_alignment(truth, picture) for picture in pictures)])
    fish = jaxtoss.io.read_video(data / "clips/fish/input")
    blobs = blobs_touched(fish, np.asarray(jaxtoss.background(fish).masks))
    header = ["Sequence", "Shaken, cubic", "Shaken, linear", "SIFT + median, cubic"]
    return {
        "shake": table(header, rows),
        "fish": table(["Clip", "Blobs that the masks touch", "All blobs"], [["fish", *blobs]], 0),
    }


def save_bursts(data: Path, pictures: Path) -> None:
    """Each burst's result above its peer's. They have no truth, and are to be looked at."""
    for folder in sorted(data.glob("bursts/*")):
        burst = jaxtoss.io.read_video(folder)
        pair = np.vstack([_background(burst), aligned_median(burst, sift_poses)])
        jaxtoss.io.write_image(pictures / f"{folder.name}.png", pair.round().astype(np.uint8))


def _background(clip: np.ndarray) -> np.ndarray:
    return np.asarray(jaxtoss.background(clip, masks=False).background)


def _grey(frame: np.ndarray) -> np.ndarray:
    return _opencv().cvtColor(frame, _opencv().COLOR_RGB2GRAY)


def _opencv() -> Any:
    return importlib.import_module("cv2")
