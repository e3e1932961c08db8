"""S3MG as an adaptive FIR filter: section 6 of the paper."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from blurid.adaptive.replay import Function, Replay
from blurid.adaptive.sliding import NEGLIGIBLE, SlidingMoments
from blurid.optim.majorant import Majorant
from blurid.optim.moments import Sums, as_float64, check_count, common_batch
from blurid.optim.penalty import Penalty, Term
from blurid.optim.potentials import Potential
from blurid.optim.s3mg import check_forgetting
from blurid.runtime.errors import InputError

_LOUDEST = 1e50  # A step takes fourth powers of the samples, and they must not overflow.
_SMALL = 2**18  # Up to this many products with R, a step costs more in dispatch than in arithmetic.


class AdaptiveFilter:
    """Tracks the impulse response h in y[n] ≈ Σ_k h[k] x[n − k], preferring a sparse one.

    After every `block_size` samples it takes one S3MG step on ½ mean error² + `lam` Σ_k ψ(h[k]),
    where a sample that is k samples old has weight `forgetting` ** k in the mean.

    Args:
        taps: The length of the filter. Input before the first sample counts as zero.
        forgetting: In (0, 1]. The filter remembers about 1 / (1 − `forgetting`) samples.
        penalty: ψ, as a name or a `Potential`.
        lam: The penalty's weight, in units of y². 0 gives least squares. An array gives a batch.
        delta: The penalty's scale, in units of the taps. An array gives a batch.
        block_size: Samples between steps. Every sample still enters the mean.
    """

    def __init__(
        self,
        taps: int,
        *,
        forgetting: float = 0.995,
        penalty: str | Potential = "welsch",
        lam: Any = 0.001,
        delta: Any = 0.01,
        block_size: int = 1,
    ) -> None:
        check_count("taps", taps)
        check_count("block_size", block_size)
        check_forgetting(forgetting)
        self._forgetting, self._block_size = forgetting, block_size
        self._penalty = Penalty(Term(penalty, lam=lam, delta=delta))
        self._built_in = isinstance(penalty, str)  # A user's potential might not bear replaying.
        self._h = torch.zeros(taps, dtype=torch.float64)
        self._moments: SlidingMoments | None = None
        self._seen = 0
        self._fed_tensors = False

    @property
    def taps(self) -> Any:
        """A copy of the impulse response, (..., taps), with ``taps[..., 0]`` for the newest sample.

        It is a tensor if the last `x` was one, and otherwise an array.
        """
        return self._export(self._h)

    def run(self, x: Any, y: Any) -> Any:
        """Adapt to the next samples of the input `x` and the output `y`, both (..., samples).

        Returns the a-priori errors: each y less its prediction by the taps that came before it.
        How the signals are cut into calls makes no difference. A refused call changes nothing.
        """
        inputs, outputs = as_float64(x), as_float64(y)
        single = inputs.ndim == outputs.ndim == 0
        inputs, outputs = torch.atleast_1d(inputs, outputs)
        self._check(inputs, outputs)
        with torch.inference_mode():
            errors = self._adapt(self._moments or self._start(inputs, outputs), inputs, outputs)
        self._fed_tensors = isinstance(x, Tensor)
        return self._export(errors.squeeze(-1) if single else errors)

    def _check(self, x: Tensor, y: Tensor) -> None:
        if x.shape[-1] != y.shape[-1]:
            shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
            raise InputError(f"x and y need as many samples along their last axis, got {shapes}")
        if x.device != y.device:
            raise InputError(f"x is on {x.device}, but y is on {y.device}")
        if self._moments and _layout(x, y) != self._layout:
            raise InputError(f"the filter was started with {self._layout}, not {_layout(x, y)}")
        for name, signal in ("x", x), ("y", y):
            if not (signal.abs() <= _LOUDEST).all():
                raise InputError(f"{name} has samples that are NaN, infinite or beyond {_LOUDEST}")

    def _start(self, x: Tensor, y: Tensor) -> SlidingMoments:
        """Lay the state out for the batch and the device of the first signals."""
        channels = common_batch(x=x.shape[:-1], y=y.shape[:-1])
        batch = common_batch(signals=channels, penalty=self._penalty.batch)
        taps = self._h.shape[-1]
        self._layout = _layout(x, y)
        self._h, self._moves = x.new_zeros(*batch, taps), x.new_zeros(*batch, 1, taps)
        self._step: Function = partial(_step, self._penalty.to(x.device))
        if x.is_cpu and self._built_in and self._h.numel() * taps <= _SMALL:
            self._step = Replay(self._step)
        self._regressor = x.new_zeros(*x.shape[:-1], taps)
        self._moments = SlidingMoments(self._regressor, channels, self._forgetting)
        return self._moments

    def _adapt(self, moments: SlidingMoments, x: Tensor, y: Tensor) -> Tensor:
        taps, samples = self._h.shape[-1], x.shape[-1]
        newest_first = torch.cat([x.flip(-1), self._regressor], -1)
        predictions = x.new_empty(samples, *self._h.shape[:-1])
        for n in range(samples):
            self._regressor = newest_first.narrow(-1, samples - 1 - n, taps)
            torch.sum(self._regressor * self._h, -1, out=predictions[n])
            moments.add(self._regressor, y.narrow(-1, n, 1))
            self._seen += 1
            if self._seen % self._block_size == 0:
                sums = moments.gram, moments.cross, moments.count
                h, self._moves = self._step(self._h, self._moves, *sums)
                self._h = hardshrink(h, NEGLIGIBLE)
        return y - predictions.movedim(0, -1)

    def _export(self, values: Tensor) -> Any:
        values = values.clone(memory_format=torch.contiguous_format)
        return values if self._fed_tensors else values.numpy()


def _step(penalty: Penalty, h: Tensor, moves: Tensor, *sums: Tensor) -> tuple[Tensor, ...]:
    return Majorant(Sums(*sums), penalty, h).step(moves)[:2]


def _layout(x: Tensor, y: Tensor) -> str:
    return f"batches of x {tuple(x.shape[:-1])} and y {tuple(y.shape[:-1])} on {x.device}"
