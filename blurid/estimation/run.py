"""One estimate from start to end: plan or resume, sweep, reduce, solve."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from torch import Tensor

from blurid.estimation.equations import Units
from blurid.estimation.inputs import layout_of
from blurid.estimation.limits import threads_for
from blurid.estimation.plan.planning import Plan, make_plan
from blurid.estimation.plan.summary import systematics_of
from blurid.estimation.settings import Settings
from blurid.estimation.solve.assembly import fit_scene
from blurid.estimation.solve.scene import SceneMoments
from blurid.estimation.sweep.blocks import Sweep
from blurid.estimation.sweep.checkpoint import Checkpoint, fingerprints
from blurid.estimation.sweep.cluster import Cluster
from blurid.estimation.sweep.state import SweepState
from blurid.estimation.sweep.supervision import Callback, Supervisor
from blurid.rasters.loader import Images
from blurid.rasters.pair import Pair
from blurid.result.absolute import reference_for
from blurid.result.fit import Fit
from blurid.result.layout import Layout
from blurid.runtime.devices import keep_freed_memory
from blurid.runtime.diagnostics import Diagnostic
from blurid.runtime.errors import InputError

_MOST_KEPT_PIXELS = 1 << 21


@dataclass(frozen=True, kw_only=True)
class Run:
    """How an estimate is carried out. Unlike `Settings`, none of this changes the kernel."""

    cluster: Cluster
    checkpoint: Path | None
    callback: Callback | None
    progress: bool
    workers: int
    mapped: bool

    def estimate(
        self, pair: Pair, images: Images, settings: Settings, notes: list[Diagnostic]
    ) -> tuple[Fit, Sweep]:
        """`notes` are the warnings that opening the images gave."""
        keep_freed_memory()
        cluster, checkpoint, saved = self.cluster, None, None
        images = replace(images, device=cluster.device)
        if self.checkpoint or cluster.size > 1:
            identity = {"settings": settings.record(), "inputs": fingerprints(pair, images)}
            if cluster.first(identity) != identity:
                raise InputError(f"rank {cluster.rank} has other images or settings than rank 0")
            if self.checkpoint:
                digests = partial(fingerprints, pair, images)
                checkpoint = Checkpoint(self.checkpoint, identity, digests)
                saved = checkpoint.load(cluster.device)

        # One plan serves all ranks, so that their moments are in the same units.
        plan: Plan | None = saved[0] if saved else None
        if plan is None and cluster.rank == 0:
            with threads_for(settings.size or (1, 1)):
                plan = make_plan(pair, images, settings)
        plan = cluster.first(plan)
        assert plan is not None
        state = saved[1] if saved and saved[0] == plan else SweepState.blank(plan, cluster.device)
        layout = layout_of(pair, images, plan.geometry, plan.region, settings)
        for band in range(len(plan.bands)):  # A kernel file that does not suit is refused now.
            reference_for(settings.reference_mtf, layout, band)

        sweep = Sweep(
            plan.prepared(images), plan, settings, state, mapped=self.mapped, workers=self.workers
        )
        scene = _scene_moments(sweep, layout, notes)
        order = cluster.share(sweep.dataset.shuffled(settings.seed))
        # The ranks' errors are independent, so each may stop that much sooner.
        tolerance = settings.tolerance and settings.tolerance * cluster.size**0.5
        progress = self.progress and cluster.rank == 0
        with threads_for(layout.size, exact=plan.exact):
            Supervisor(
                sweep, scene, checkpoint, self.callback, progress, tolerance, self.mapped
            ).run(order)
            cluster.reduce(state)

            def again(band: int, lines: Tensor) -> Tensor:
                return cluster.total(sweep.again([n for n in order if state.done[n]], band, lines))

            pixels = math.prod(plan.region[2:]) * plan.geometry.ratio**2 * len(plan.bands)
            if pixels <= _MOST_KEPT_PIXELS and state.folds.half is None:
                scene = replace(scene, kept=sweep.kept())
            dropped = state.maps.dropped() if settings.screen else None
            fit = fit_scene(scene, settings, again=again, dropped=dropped)
        counts = {"blocks": state.blocks, "total_blocks": len(plan.slots)}
        origin = fit.origin | counts | {"block_size": list(plan.block)}
        cluster.wait()
        return replace(fit, origin=origin), sweep


def _scene_moments(sweep: Sweep, layout: Layout, notes: list[Diagnostic]) -> SceneMoments:
    """They share the tensors of the sweep's state, so they grow with it."""
    plan, images, state = sweep.plan, sweep.images, sweep.state
    units = []
    for band, band_plan in enumerate(plan.bands):
        x, y = (
            Units(scale * centre + offset, scale * spread)
            for (centre, spread), (scale, offset) in zip(
                band_plan.units, images.calibration(band), strict=True
            )
        )
        units.append((x, y))
    names, exact = [[images.sharp.name, images.blurred.name]], state.folds.half is not None
    known = [systematics_of(plan, n, x.spread, exact=exact) for n, (x, _) in enumerate(units)]
    return SceneMoments(
        state.folds, state.plain, units, layout, sweep.settings, names, [notes], known
    )
