"""One scene of a plan: its inputs drawn, the missing members run, and all of them joined."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxtoss
from jaxtoss import metrics
from jaxtoss.plans import inputs, sources
from jaxtoss.plans.journal import Record, SweepJournal
from jaxtoss.plans.methods import Contender
from jaxtoss.plans.outcomes import ScoreGrid
from jaxtoss.plans.plan import Plan
from jaxtoss.sweeping import NOT_RUN, Sweep

OnProgress = Callable[[int, int], object]
"""Takes how many members have been solved, and how many the journal had."""


def rehearse(plan: Plan, method: Contender, scenes: list[inputs.Dataset]) -> None:
    """Trace the method on each shape of input, so that it fails before anything is solved."""
    if method.source or method.grid:
        examples = {scene.data.shape: scene[1:] for scene in scenes}
        with sources.blamed_on(method.label):
            _sweep(plan, method, [*examples.values()], where=False)


class Bench:
    """A scene under every noise case and seed, for one method after another to run on."""

    def __init__(
        self, plan: Plan, scene: inputs.Dataset, journal: SweepJournal, **resources: Any
    ) -> None:
        self._plan, self._scene, self._journal, self._resources = plan, scene, journal, resources
        draws = list(itertools.product(plan.cases, plan.seeds))
        self._pairs = [inputs.draw(scene, case, seed) for case, seed in draws]
        self._identities = [
            inputs.identity(scene.name, case, *pair) | {"seed": seed}
            for (case, seed), pair in zip(draws, self._pairs, strict=True)
        ]

    def run(self, method: Contender, wanted: np.ndarray, report: OnProgress) -> ScoreGrid:
        """The members that are `wanted` of (cases, seeds, points), from the journal or solved."""
        names, members = self._plan.metrics, list(self._members(method))

        def record(index: int) -> Record:
            return self._journal.find(members[index], method.is_published) or {"scores": {}}

        known = np.array([{*names} <= {*record(index)["scores"]} for index in range(wanted.size)])
        missing, recalled = wanted.ravel() & ~known, int(np.sum(wanted.ravel() & known))
        if jax.process_count() > 1:  # Only the first host has the journal.
            missing = np.array(multihost_utils.broadcast_one_to_all(missing), bool)
        unsaved = missing.copy()

        def finished(table: Sweep, index: int) -> Record:
            scores = {name: table[name].flat[index].item() for name in names}
            return members[index] | {
                "scores": record(index)["scores"] | scores,
                "status": int(table.status.flat[index]),
                "steps": int(table.steps.flat[index]),
            }

        def save(table: Sweep) -> None:
            fresh = np.flatnonzero((table.status.ravel() != NOT_RUN) & unsaved)
            self._journal.add([finished(table, index) for index in fresh.tolist()])
            unsaved[fresh] = False
            report(int(missing.sum() - unsaved.sum()), recalled)

        report(0, recalled)
        if missing.any():
            where = missing.reshape(len(self._pairs), *map(len, method.grid.values()))
            _sweep(self._plan, method, self._pairs, where=where, report=save, **self._resources)
        records = [record(index) if wanted.flat[index] else {} for index in range(wanted.size)]
        return ScoreGrid.of(self._plan, self._scene.name, method, records)

    def _members(self, method: Contender) -> Iterator[Record]:
        code = {"method": method.name, "release": jaxtoss.__version__}
        code |= {"source": method.source} if method.source else {}
        for identity, point in itertools.product(self._identities, method.points):
            yield identity | code | {"weights": point}


def _sweep(plan: Plan, method: Contender, pairs: list[tuple], **more: Any) -> Sweep:
    return jaxtoss.sweep(
        method.solver,
        [data for data, _ in pairs],
        method.grid,
        {name: getattr(metrics, name) for name in plan.metrics},
        reference=[truth for _, truth in pairs],
        data_axis=0,
        **more,
    )
