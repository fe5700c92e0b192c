"""Run the paper's experiments, and write their tables and figures."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from experiments.paper import (
    ablations,
    arguments,
    figures,
    methods,
    search,
    tables,
    tasks,
    timing,
)
from experiments.paper.runs import FORMAT, Run, Store, versions
from jaxtoss import io, plot
from jaxtoss.plans import formats

_RECORDED = (
    *("seed", "order", "unclipped", "debias", "crop", "bands"),
    *("size", "frames", "consecutive", "effort", "walk", "tolerance"),
)
_SCORED_CASE = 3  # The noise case of the paper's figure with scores.


def main(argv: Sequence[str] | None = None) -> None:
    """Do each part that the arguments name."""
    args = arguments.parse(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    store = Store(args.out / "runs", args.tolerance, tuple(args.redo), args.debias)
    parts = {"cubes": _cubes, "videos": _videos, "splits": _splits, "timing": _timing}
    for part in args.parts:
        parts[part](args, store)
    print(f"Wrote the tables and figures to {args.out}")


def _cubes(args: Namespace, store: Store) -> None:
    outcomes = _compare(args, store, "cubes", _cube_tasks(args, args.scenes, args.cases))
    scored_case = _SCORED_CASE if _SCORED_CASE in args.cases else args.cases[0]
    for number, scene in enumerate(args.scenes, start=1):
        of_scene = [outcome for outcome in outcomes if outcome.task.scene == scene]
        _draw_comparisons(args, store, of_scene, f"cubes-bands-{number}")
        if of_case := [outcome for outcome in of_scene if outcome.task.case == scored_case]:
            plot.save(figures.one_band(store, of_case), args.out / f"cubes-scores-{number}.png")


def _videos(args: Namespace, store: Store) -> None:
    outcomes = _compare(args, store, "videos", _video_tasks(args))
    _draw_comparisons(args, store, outcomes, "videos-backgrounds")


def _splits(args: Namespace, store: Store) -> None:
    inputs = list(_cube_tasks(args, args.scenes[:1], (1, 3)))
    clip = next(_video_tasks(args))
    plot.save(figures.three_splits(inputs[0].truth, clip.data), args.out / "splits.png")
    # The weights of the tables: the paper's λ₂ leaves no residual at all in a small crop.
    for each in search.compare(store, ["paper"], inputs, args.effort, _carried(args, "cubes")):
        plot.save(figures.restored_splits(each), args.out / f"splits-case-{each.task.case}.png")


def _timing(args: Namespace, store: Store) -> None:
    inputs = list(_cube_tasks(args, args.scenes, args.cases))
    untimed = {"input", "paper-weights", *ablations.NAMES}
    names = [name for name in _names(args, "cubes") if name not in untimed]
    timings = timing.measure(store, names, inputs, _carried(args, "cubes"))
    title = timing.describe(inputs)
    caption = f"{title}. Quoted: the paper's MATLAB means at 200 × 200 × 80."
    formats.write(timing.table(timings, caption), args.out / "timing")
    warm = {name: measured.warm for name, measured in timings.items()}
    plot.save(figures.run_times(warm, title), args.out / "timing.png")
    _write_record(args, "timing", [])


def _draw_comparisons(
    args: Namespace, store: Store, outcomes: Sequence[search.Outcome], stem: str
) -> None:
    """The methods side by side, and in a figure of their own the ablations beside the model."""
    if compared := [each for each in outcomes if each.method not in ablations.NAMES]:
        plot.save(figures.comparison(store, compared), args.out / f"{stem}.png")
    if len(compared) < len(outcomes):
        ablated = [each for each in outcomes if each.method in {"paper", *ablations.NAMES}]
        plot.save(figures.comparison(store, ablated), args.out / f"{stem}-ablation.png")


def _compare(
    args: Namespace, store: Store, part: str, inputs: Iterable[tasks.Task]
) -> list[search.Outcome]:
    """Search, then write all that cubes and videos have in common."""
    outcomes = []
    for each in search.compare(
        store, _names(args, part), inputs, args.effort, _carried(args, part), args.walk
    ):
        task, score = each.task, each.best["scores"][each.task.target]
        print(f"{task.name:24} {each.method:14} {task.target} {score:6.2f}", flush=True)
        outcomes.append(each)
    if outcomes:
        made = tables.cube_tables(outcomes) if part == "cubes" else tables.video_tables(outcomes)
        for name, table in made.items():
            formats.write(table, args.out / name)
        formats.write(tables.search_record(outcomes), args.out / f"{part}-search", ("csv",))
        _write_record(args, part, [outcome.best for outcome in outcomes])
        plot.save(figures.convergence(outcomes), args.out / f"{part}-convergence.png")
    return outcomes


def _names(args: Namespace, part: str) -> list[str]:
    known = methods.CUBE_KNOBS if part == "cubes" else methods.VIDEO_KNOBS
    return [name for name in known if name in args.methods]


def _cube_tasks(
    args: Namespace, scenes: Sequence[str], cases: Sequence[int]
) -> Iterator[tasks.Task]:
    for scene in scenes:
        clean = tasks.cropped_cube(args.data, scene, args.crop, args.bands)
        for case in dict.fromkeys(cases):
            yield tasks.cube_task(scene, clean, case, args.seed, args.order, not args.unclipped)


def _video_tasks(args: Namespace) -> Iterator[tasks.Task]:
    size = (args.size[0], args.size[1]) if args.size else None
    for clip in args.clips:
        yield tasks.video_task(args.data, clip, size, args.frames, args.consecutive)


def _write_record(args: Namespace, part: str, best: Sequence[Run]) -> None:
    """The side-car of a part's tables: its settings, and the weights that --carry reads."""
    kept = [
        {key: run[key] for key in ("scene", "case", "shape", "method", "weights")} for run in best
    ]
    settings = {name: getattr(args, name) for name in _RECORDED} | {"carried": bool(args.carry)}
    record = {"settings": settings, "versions": versions()}
    io.write_json(args.out / f"{part}.json", record | {"best": kept}, FORMAT)


def _carried(args: Namespace, part: str) -> list[Run]:
    return [run for folder in args.carry for run in _best_runs(folder / f"{part}.json")]


def _best_runs(path: Path) -> list[Run]:
    record = json.loads(io.read_text(path))
    if not isinstance(record, dict) or record.get("version") != FORMAT or "best" not in record:
        raise ValueError(f"{path} is not a record of format {FORMAT} from this command")
    return record["best"]


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The finished runs are saved: the same command resumes.")
