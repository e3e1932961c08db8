"""`estimate` and `refit`: the public way in to estimation."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from blurid.estimation.difference import write_difference
from blurid.estimation.illustrating import illustrate
from blurid.estimation.inputs import open_inputs
from blurid.estimation.limits import threads_for
from blurid.estimation.run import Run
from blurid.estimation.settings import Settings
from blurid.estimation.solve.assembly import fit_scene
from blurid.estimation.solve.scene import SceneMoments
from blurid.estimation.sweep.cluster import join
from blurid.estimation.sweep.supervision import Callback, Progress
from blurid.optim.potentials import Potential
from blurid.rasters.opening import Source, files_of
from blurid.rasters.variance import NO_VARIANCE
from blurid.result.fit import Fit, StoredMoments
from blurid.runtime.arguments import documented
from blurid.runtime.devices import memory_advice
from blurid.runtime.diagnostics import announce, noting
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import PathLike, check_outputs
from blurid.runtime.threads import own_settings, own_threads, using_threads

Sides = int | tuple[int, int] | str
Bands = int | str | Sequence[int | str]


@documented(Settings)
def estimate(
    sharp: Source,
    blurred: Source,
    *,
    size: Sides | None = None,
    penalty: str | Potential | None = None,
    order: int | None = None,
    lam: float | None = None,
    delta: float | None = None,
    tau: float | None = None,
    nonnegative: bool = False,
    gain: bool = True,
    offset: bool = True,
    band: Bands | None = None,
    sharp_band: Bands | None = None,
    band_axis: str | None = None,
    nodata: float | None = None,
    gamma: float | str | None = None,
    saturation: float | None = None,
    mask: Source | None = None,
    mask_kind: str | None = None,
    variance: Source | None = None,
    ratio: int | None = None,
    align: bool = True,
    screen: bool | None = None,
    whiten: bool | None = None,
    warp: bool | None = None,
    sharp_noise: float | None = None,
    grid: Sides | None = None,
    reference_mtf: float | tuple[float, float] | PathLike | Fit | None = None,
    snr: float | None = None,
    block_size: Sides | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    workers: int = 0,
    distributed: bool = False,
    checkpoint: PathLike | None = None,
    output: PathLike | None = None,
    report: PathLike | None = None,
    difference: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    strict: bool = False,
) -> Fit:
    """The kernel in blurred = gain * (kernel ∗ sharp) + offset + noise, in one pass over both.

    Args:
        sharp: The reference: a file, a product, a URL, an array, a tensor or a picture.
        blurred: The same scene under the blur, as any of those.
        distributed: Share the work among the ranks of ``torchrun``, or of your process group.
        callback: Gets a `Progress` after every block, and ends the pass early by returning True.

    Returns:
        The kernel and its figures. Each of its `warnings` is also issued as a `BluridWarning`.

    Raises:
        InputError: For a file or an option that cannot be used.

    Examples:
        >>> fit = blurid.estimate("sharp.tif", "blurred.tif", size=21)
        >>> vertical, horizontal = fit.bands[0].mtf_nyquist
    """
    given = locals()
    settings = Settings.parse({name: given[name] for name in Settings.declarations()})
    if not isinstance(workers, int) or workers < 0:
        raise InputError(f"workers must be a whole number, at least 0, got {workers!r}")

    callback = callback and _with_own_threads(callback)
    with ExitStack() as stack:
        stack.enter_context(own_settings())
        cluster = stack.enter_context(join(device, distributed=distributed))
        if cluster.rank:
            output = report = difference = None
        state = None if checkpoint is None else cluster.own(Path(checkpoint))
        inputs = files_of(sharp, blurred, mask, variance, reference_mtf)
        check_outputs(
            (output, difference), (report,), overwrite=overwrite, inputs=inputs, checkpoint=state
        )
        if variance is None and not settings.screen:  # A file's own is a correction like the rest.
            variance = NO_VARIANCE
        with noting() as notes:
            pair, images = stack.enter_context(
                open_inputs(sharp, blurred, mask, settings, variance)
            )
        run = Run(
            cluster=cluster,
            checkpoint=state,
            callback=callback,
            progress=progress,
            workers=workers,
            mapped=cluster.first(report is not None),
        )
        with memory_advice("a smaller --block-size, --size or --grid"):
            fit, sweep = run.estimate(pair, images, settings, notes)
        if output is not None:
            fit.save(output, overwrite=overwrite)
        if difference is not None:
            write_difference(difference, fit, sweep)
        if report is not None:
            from blurid.report import write_report  # It imports matplotlib.

            write_report(report, fit, [illustrate(fit, sweep, n) for n in range(len(fit.bands))])
    announce(fit.diagnostics if cluster.rank == 0 else (), strict=strict)
    return fit


@documented(Settings)
def refit(
    moments: StoredMoments | Fit,
    *,
    penalty: str | Potential | None = None,
    order: int | None = None,
    lam: float | None = None,
    delta: float | None = None,
    tau: float | None = None,
    nonnegative: bool = False,
) -> Fit:
    """A kernel from `Fit.moments`, or a sum of them, under a new prior and with no new pass.

    Args:
        moments: A fit from `estimate`, its `moments`, or the `sum` of several scenes' moments.

    Examples:
        >>> pooled = blurid.refit(first.moments + second.moments, nonnegative=True)
    """
    given = locals()
    prior = {name: value for name, value in given.items() if name != "moments"}
    scene = moments.moments if isinstance(moments, Fit) else moments
    if not isinstance(scene, SceneMoments):
        raise InputError(
            "refit needs a fit from estimate, its moments, or a sum() of several fits' moments; "
            "a kernel file does not hold them"
        )
    parsed = Settings.parse(prior)
    settings = replace(scene.settings, **{name: getattr(parsed, name) for name in prior})
    with own_settings(), threads_for(scene.layout.size, exact=scene.folds.half is not None):
        fit = fit_scene(scene, settings)
    announce(fit.diagnostics)
    return fit


def _with_own_threads(callback: Callback) -> Callback:
    """`callback`, run with the threads that the caller has now, while the sweep borrows them."""
    threads = own_threads()

    def call(progress: Progress) -> object:
        with using_threads(threads):
            return callback(progress)

    return call
