"""The stochastic Majorize-Minimize subspace algorithm: Algorithm 1 of Chouzenoux and Pesquet."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from blurid.optim.convergence import converge
from blurid.optim.linalg import pull
from blurid.optim.majorant import Majorant
from blurid.optim.moments import (
    Block,
    DenseBlock,
    Moments,
    as_finite,
    as_float64,
    check_count,
    check_width,
    common_batch,
    reciprocal,
)
from blurid.optim.penalty import Penalty
from blurid.runtime.caching import cached
from blurid.runtime.devices import allocate
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError, known_name

SUBSPACES = ("gradient", "memory-gradient", "full")


@dataclass(frozen=True)
class State:
    """Where the solver stands. Every tensor has the batch axes first."""

    h: Tensor
    """The estimate, (..., N)."""
    moments: Moments
    moves: Tensor
    """The latest changes of h, newest first, (..., memory, N)."""
    gram_h: Tensor
    """``moments.gram @ h``: the paper's D^R u, carried to the next step."""


@dataclass(frozen=True)
class S3MG:
    """Minimises F(h) = ½ mean (y − x · h)² + Ψ(h) over a stream of blocks, one MM step each.

    The mean is over equations, where the paper's is over blocks, so that one λ suits every block
    size: the paper's λ is Q times this one. A block k steps old has weight `forgetting` ** k.

    `subspace` is ``"gradient"`` (−∇F and h), ``"memory-gradient"`` (those and the last `memory`
    moves) or ``"full"`` (the online half-quadratic algorithm). `offset` fits a free constant too.
    """

    penalty: Penalty = field(default_factory=Penalty)
    forgetting: float = field(default=1.0, kw_only=True)
    subspace: str = field(default="memory-gradient", kw_only=True)
    memory: int = field(default=1, kw_only=True)
    offset: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty):
            raise InputError(f"penalty must be a Penalty, got {type(self.penalty).__name__}")
        object.__setattr__(self, "subspace", known_name("subspace", self.subspace, SUBSPACES))
        check_forgetting(self.forgetting)
        check_count("memory", self.memory)

    def start(self, h: Any) -> State:
        """The state before any data, at the first guess `h`, shaped (..., N)."""
        h = as_float64(h)
        if h.ndim == 0 or h.numel() == 0:
            raise InputError(
                f"the first guess must be shaped (..., unknowns), got {tuple(h.shape)}"
            )
        _refuse_nan("the first guess", h)
        *batch, unknowns = h.shape
        memory = self.memory if self.subspace == "memory-gradient" else 0
        moments = Moments(h.new_zeros(*batch, unknowns + 2, unknowns + 2))
        return State(h, moments, h.new_zeros(*batch, memory, unknowns), torch.zeros_like(h))

    def step(self, state: State, block: Block | Moments | tuple[Any, Any]) -> State:
        """Take in one block and move once. `state` is left as it was.

        A block is a pair (X, y) shaped (..., N, Q) and (..., Q), a `ConvolutionBlock`, or the
        `Moments` of either. Moments give the same iterates and skip the products with X.
        """
        return self._step(state, *_open(block))

    def run(self, blocks: Iterable[Any], state: State | None = None) -> State:
        """Step through `blocks`, from `state` or else from h = 0."""
        for news, block in map(_open, blocks):
            state = self._step(state or self.start(torch.zeros_like(news.cross)), news, block)
        if state is None:
            raise InputError("the stream has no blocks")
        if not state.h.isfinite().all():
            raise InputError("the stream has values that are NaN, infinite or too large to square")
        return state

    def converge(self, state: State, *, tolerance: float = 1e-6) -> State:
        """Keep stepping on the stored moments until h is within `tolerance` of a minimiser."""
        if not tolerance > 0:
            raise InputError(f"tolerance must be above 0, got {tolerance}")
        data, penalty = self._data(state.moments), self._penalty_for(state.h)
        batch = common_batch(state=state.h.shape[:-1], penalty=penalty.batch)
        solution = converge(data, penalty, state.h.expand(*batch, -1), tolerance=tolerance)
        if not solution.converged.all():
            message = "the solver did not converge; add data, a ridge, or a larger delta"
            warn("not-converged", message)
        gram_h = pull(solution.h.unsqueeze(-2), data.gram).squeeze(-2)
        return replace(state, h=solution.h, moves=torch.zeros_like(state.moves), gram_h=gram_h)

    def objective(self, state: State, h: Any = None) -> Tensor:
        """F for the data that `state` has seen, at `h` or else at the state's own estimate."""
        data = self._data(state.moments)
        h = state.h if h is None else torch.atleast_1d(as_float64(h)).to(state.h.device)
        check_width("the state", state.h.shape[-1], h.shape[-1])
        common_batch(state=data.count.shape, h=h.shape[:-1], penalty=self.penalty.batch)
        return data.misfit(h) * reciprocal(data.count) / 2 + self._penalty_for(h).value(h)

    def _step(self, state: State, news: Moments, block: Block | None) -> State:
        h = state.h
        check_width("the block", news.cross.shape[-1], h.shape[-1])
        common_batch(state=h.shape[:-1], block=news.count.shape, penalty=self.penalty.batch)
        if news.table.device != h.device:
            raise InputError(f"the block is on {news.table.device}, but the state is on {h.device}")
        before, table = state.moments.table, news.table
        total = allocate(h, *np.broadcast_shapes(before.shape, table.shape))
        moments = Moments(torch.add(table, before, alpha=self.forgetting, out=total))
        gram_h = None
        if block is not None and not self.offset:
            echo = block.adjoint(block.forward(h.unsqueeze(-2))).squeeze(-2)
            gram_h = echo.add(state.gram_h, alpha=self.forgetting)
        majorant = Majorant(self._data(moments), self._penalty_for(h), h, gram_h)
        h, moves, gram_h = majorant.step(state.moves, full=self.subspace == "full")
        return State(h, moments, moves, gram_h)

    def _data(self, moments: Moments) -> Moments:
        return moments.centred() if self.offset else moments

    def _penalty_for(self, h: Tensor) -> Penalty:
        """The penalty, checked against `h` and on its device. It is copied there only once."""
        self.penalty.check(h.shape[-1])
        if h.device not in self._penalties:
            self._penalties[h.device] = self.penalty.to(h.device)
        return self._penalties[h.device]

    @cached
    def _penalties(self) -> dict[torch.device, Penalty]:
        return {}


def check_forgetting(forgetting: float) -> None:
    if not 0 < forgetting <= 1:
        raise InputError(f"forgetting must lie in (0, 1], got {forgetting}")


def _open(block: Any) -> tuple[Moments, Block | None]:
    """A block's moments, and the block itself if it has products."""
    if isinstance(block, tuple | list) and len(block) == 2:
        block = DenseBlock(*block)
    if not isinstance(block, Moments) and not hasattr(block, "adjoint"):
        kind = type(block).__name__
        raise InputError(
            f"a block must be a pair (X, y), a ConvolutionBlock or Moments, got {kind}"
        )
    news, block = (block, None) if isinstance(block, Moments) else (block.moments(), block)
    _refuse_nan("a block", news.table.diagonal(dim1=-2, dim2=-1))
    return news, block


def _refuse_nan(name: str, values: Tensor) -> None:
    # On a GPU this would make the host wait at every block, so there `run` looks once, at its end.
    if values.is_cpu:
        as_finite(name, values)
