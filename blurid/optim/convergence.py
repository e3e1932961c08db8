"""Finishing on stored moments: preconditioned MM steps, with h ≥ 0 where that is asked for."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from blurid.optim.hessian import Hessian
from blurid.optim.iterative import IterativeHessian
from blurid.optim.majorant import Majorant
from blurid.optim.moments import Implicit, Quadratic
from blurid.optim.penalty import Penalty, Term, Touch
from blurid.runtime.devices import upload

_BOLD_ROUNDS = 12
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.0)
_JITTER, _MOST_RETRIES = 1e-15, 7
_NUDGE = 1e-7
_FORCING = 0.1  # The share of its residual that an iterative Newton step may leave.


@dataclass(frozen=True)
class Solution:
    h: Tensor
    converged: Tensor
    """Whether each member of the batch met the tolerance."""
    hessian: Hessian | IterativeHessian
    """F's Hessian near h."""

    def member(self, index: int) -> "Solution":
        return Solution(self.h[index], self.converged[index], self.hessian.member(index))

    def response(self, forces: Tensor) -> Tensor:
        """How far the minimiser moves when `forces` (..., M, N) are taken from F's gradient."""
        return self.hessian.solve(forces)


def converge(
    data: Quadratic | Implicit,
    penalty: Penalty,
    start: Tensor,
    *,
    nonnegative: bool | Tensor = False,
    tolerance: float = 1e-6,
    slack: float = 0.0,
    most_rounds: int = 200,
    warm: bool = False,
) -> Solution:
    """Minimise F from `start`, for every member of the batch together.

    Each round moves along the Newton direction as far as lowers F, and takes S3MG's step in the
    subspace of the preconditioned gradient, h and that move. The preconditioner is the Hessian's
    Cholesky factor, or if the `data` are `Implicit`, its diagonal among the cosines. The constraint
    is kept by an active set: unknowns that went negative are held at zero, and held ones that the
    gradient pulls up are released. Doing both at once is quick but can cycle, so later rounds
    never raise F, and release nothing until a move meets no bound.

    The last round is the one whose Newton step is under `tolerance` of h's norm, or lowers F by
    less than `slack`. For a quadratic F, one round is exact. A `warm` start is the minimiser of a
    similar problem, which saves a round. A member that is done stands still, so it ends as it would
    alone. The host waits for a GPU once in each round.
    """
    floor = _floor(nonnegative, start)
    h, free, blocked = start if floor is None else start.maximum(floor), None, None
    majorant = Majorant(data, penalty, h)
    h = h.expand_as(majorant.gradient)
    bends = [_Bend(*each, warm) for each in zip(penalty.terms, majorant.touches, strict=True)]
    kind = IterativeHessian if isinstance(data, Implicit) else Hessian
    rounds, retries, forcing = 1, 0, tolerance if most_rounds == 1 else _FORCING
    jitter: Tensor | float = _JITTER
    while True:
        gradient, settled = majorant.gradient, None
        wanted = None if floor is None else (h > floor) | (gradient < 0)
        if wanted is None or free is None or blocked is None:
            free = wanted
        else:
            free = torch.where(blocked.any(-1, keepdim=True), free & ~blocked, wanted)
            settled = (free == wanted).all(-1)
        hessian, failed = kind.of(majorant, [bend.weights() for bend in bends], free, jitter)
        newton = hessian.solve(gradient.unsqueeze(-2), forcing).squeeze(-2).neg_()
        converged = newton.norm(dim=-1) <= tolerance * h.norm(dim=-1)
        if slack:
            converged |= (newton * gradient).sum(-1) > -2 * slack
        if settled is not None:
            converged &= settled
        plain = rounds == 1 and not warm  # The Hessian is then the majorant's own.
        if bends and plain:
            converged.zero_()  # The majorant alone understates the distance left.
        any_failed, done = torch.stack([failed.any(), converged.all()]).tolist()
        if any_failed and retries < _MOST_RETRIES:
            # Rounding can leave a singular matrix slightly indefinite.
            jitter, retries = jitter * (1 + 99 * failed.unsqueeze(-1).to(h)), retries + 1
            continue

        move, gram_move = newton, majorant.pull(newton.unsqueeze(-2)).squeeze(-2)
        if bends and not plain:
            length = _line_search(majorant, move, gram_move)
            move, gram_move = length * move, length * gram_move
        moved = h + move
        if done or rounds == most_rounds:
            if floor is not None:
                moved = h.where((moved < floor).any(-1, keepdim=True), moved)
            return Solution(moved, converged, hessian)
        ahead = majorant.at(moved, majorant.gram_h + gram_move)
        downhill = hessian.precondition(ahead.gradient.unsqueeze(-2))
        del hessian  # The next round needs its memory.
        move = move + ahead.descend(torch.cat([downhill, torch.stack([h, move], -2)], -2))[0]
        if rounds >= _BOLD_ROUNDS:
            move, blocked = _feasible_move(majorant, move, floor)
        going = ~converged.unsqueeze(-1)
        h = h.addcmul(move, going) if floor is None else h.addcmul(move, going).maximum(floor)
        majorant, rounds, jitter, retries = majorant.at(h), rounds + 1, _JITTER, 0
        for bend, touch in zip(bends, majorant.touches, strict=True):
            bend.follow(touch, going.unsqueeze(-1))


def _floor(nonnegative: bool | Tensor, like: Tensor) -> Tensor | None:
    """The least value of each member's unknowns, unless none has a bound."""
    if isinstance(nonnegative, Tensor):
        return upload(torch.where(nonnegative.unsqueeze(-1), 0.0, -torch.inf).double(), like.device)
    return like.new_zeros(1) if nonnegative else None


class _Bend:
    """What a term's Hessian has less than its majorant, along each group's residual z.

    Newton's method crawls when δ is small, because that part swings with z. Carrying the pull
    ν(|z|) z as a variable of its own, linearised and then bounded, steadies it: the primal-dual
    method of total-variation solvers. `lean` is that pull over its bound, and tends to z / |z|.
    """

    def __init__(self, term: Term, touch: Touch, warm: bool) -> None:
        self.term, self.touch, self.lean = term, touch, None
        if warm:
            self.lean = touch.residual / touch.length.clamp(min=1e-150)

    def weights(self) -> Tensor:
        """The Hessian by each group's residual, (..., S, G, G)."""
        if self.lean is None:
            return self.touch.matrices()
        z, length, weights = self.touch
        # ψ″ − ν = t ν′(t), by a difference so that a potential need give no more than ν.
        # Where ψ is concave, ψ″ is taken as zero.
        nudged = self.term.potential.weight(length * (1 + _NUDGE), self.term.delta) * self.term.lam
        bend = weights.lerp(nudged, 1 / _NUDGE).clamp_(min=0).sub_(weights)
        self.swing = (self.lean * bend / length.clamp(min=1e-150)).unsqueeze(-1) * z.unsqueeze(-2)
        matrices = self.swing.lerp(self.swing.mT, 0.5)
        matrices.diagonal(dim1=-2, dim2=-1).add_(weights)
        return matrices

    def follow(self, touch: Touch, going: Tensor) -> None:
        before, self.touch = self.touch, touch
        pull = before.weights * touch.residual
        if self.lean is not None:
            pull += (self.swing * (touch.residual - before.residual).unsqueeze(-2)).sum(-1)
        bound = torch.maximum(
            touch.weights * touch.length, pull.square().sum(-1, keepdim=True).sqrt_()
        )
        lean = pull / bound.clamp_(min=1e-300)
        self.lean = lean if self.lean is None else lean.where(going, self.lean)


def _line_search(majorant: Majorant, direction: Tensor, pulled: Tensor) -> Tensor:
    """The multiple of `direction`, among a few, at which F is lowest. `pulled` is R times it."""
    lengths = _step_lengths(direction.device)
    column = lengths.view(-1, *[1] * direction.ndim)
    slopes = majorant.misfit_gradient.addcmul(column, pulled * majorant.scale, value=0.5)
    return lengths.take(_lowest(majorant, column * direction, slopes)).unsqueeze(-1)


@cache
def _step_lengths(device: torch.device) -> Tensor:
    return upload(torch.tensor(_STEP_LENGTHS, dtype=torch.float64), device)


def _feasible_move(majorant: Majorant, move: Tensor, floor: Tensor | None) -> tuple[Tensor, Tensor]:
    """The best of some parts of `move`, cut off at zero, and the unknowns that it stops there."""
    h, falling = majorant.h, (move < 0) & (False if floor is None else floor == 0)
    room = torch.where(falling, h / -move, 1.0).amin(-1, keepdim=True).clamp(max=1)
    lengths = [room * (1 + 1e-12), *(room.clamp(min=length) for length in _STEP_LENGTHS[:-1])]
    moves = torch.stack([length * move for length in lengths])
    moves = torch.where(falling, torch.maximum(moves, -h), moves)
    bows = majorant.pull(moves.movedim(0, -2)).movedim(-2, 0) * majorant.scale
    place = _lowest(majorant, moves, majorant.misfit_gradient + bows / 2)
    best = moves.take_along_dim(place[None, ..., None], 0)[0]
    return best, falling & (h + best <= 0)


def _lowest(majorant: Majorant, moves: Tensor, slopes: Tensor) -> Tensor:
    """Which of `moves` (M, ..., N) leaves F lowest. `slopes` are the misfit's, half way along."""
    return ((moves * slopes).sum(-1) + majorant.penalty.value(majorant.h + moves)).argmin(0)
