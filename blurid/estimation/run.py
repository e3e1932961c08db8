"""One estimate from start to end: plan or resume, sweep, reduce, solve."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from blurid.convolution.spectra import welch
from blurid.estimation.equations import Equations, Units
from blurid.estimation.inputs import layout_of
from blurid.estimation.limits import LARGE_TAPS, threads_for
from blurid.estimation.plan.planning import Plan, make_plan
from blurid.estimation.plan.sampling import pick_tiles, stack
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
from blurid.result.measurement import Measurement
from blurid.runtime.devices import return_freed_memory
from blurid.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Run:
    """How an estimate is carried out. Unlike `Settings`, none of this changes the kernel."""

    cluster: Cluster
    checkpoint: Path | None
    callback: Callback | None
    progress: bool
    workers: int
    mapped: bool

    def estimate(self, pair: Pair, images: Images, settings: Settings) -> tuple[Fit, Sweep]:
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
        _make_room(plan, images)
        state = saved[1] if saved and saved[0] == plan else SweepState.blank(plan, cluster.device)
        layout = layout_of(pair, images, plan.geometry, plan.region, settings)
        for band in range(len(plan.bands)):  # A kernel file that does not suit is refused now.
            reference_for(settings.reference_mtf, layout, band)

        sweep = Sweep(plan.prepared(images), plan, settings, state, mapped=self.mapped)
        # The ranks' errors are independent, so each may stop that much sooner.
        tolerance = settings.tolerance and settings.tolerance * cluster.size**0.5
        progress = self.progress and cluster.rank == 0
        supervisor = Supervisor(checkpoint, self.callback, progress, self.workers, tolerance)
        supervisor.run(sweep, cluster.share(sweep.dataset.shuffled(settings.seed)))
        cluster.reduce(state)
        _make_room(plan, images)

        scene = _scene_moments(sweep, layout)
        dropped = state.maps.dropped() if settings.screen else None
        with threads_for(layout.size):
            fit = fit_scene(scene, settings, running=state.h, dropped=dropped)
        counts = {"blocks": state.blocks, "total_blocks": len(plan.slots)}
        origin = fit.origin | counts | {"block_size": list(plan.block)}
        cluster.wait()
        bands = [_with_spectrum(fit, sweep, n) for n in range(len(fit.bands))]
        return replace(fit, origin=origin, bands=bands), sweep


def _with_spectrum(fit: Fit, sweep: Sweep, band: int) -> Measurement:
    footprint, plan, found = sweep.dataset.footprint, sweep.plan.bands[band], fit.bands[band]
    sample = stack(pick_tiles(sweep.images, footprint, 128, 3), footprint, 8)
    left = plan.condition(Equations.of(sample, band, footprint, plan.units))
    usable = torch.tensor(left.plain.usable if left.plain.usable is not None else True)
    power = welch(errors := left.residuals.errors, usable.expand_as(errors), 32)
    if power is None or not power.any():
        return found
    return replace(found, residual_spectrum=(power * found.noise**2 / power.mean()).tolist())


def _make_room(plan: Plan, images: Images) -> None:
    """For the tables of a large window, give up what the last stage has left in memory."""
    if math.prod(plan.geometry.size) > LARGE_TAPS:
        for raster in (images.sharp, images.blurred):
            if not raster.costly:
                raster.close()  # A later read opens it again.
        return_freed_memory()


def _scene_moments(sweep: Sweep, layout: Layout) -> SceneMoments:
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
    names = [[images.sharp.name, images.blurred.name]]
    known = [systematics_of(plan, band, x.spread) for band, (x, _) in enumerate(units)]
    plain = state.plain if plan.whitened else None
    return SceneMoments(state.folds, units, layout, sweep.settings, names, known, plain)
