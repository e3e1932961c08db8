"""From the plan of a band to what the solve must allow for, and what the record says was done."""

import math

import numpy as np

from blurid.convolution.toeplitz import nearest
from blurid.estimation.corrections.displacement import Displacement
from blurid.estimation.corrections.sharp_noise import correlation
from blurid.estimation.plan.planning import Plan
from blurid.estimation.solve.systematics import Systematics
from blurid.result.corrections import Corrections, DisplacementField
from blurid.result.quality import Array

_MAP_SIDE = 16
_POINTS = 64


def systematics_of(plan: Plan, band: int, sharp_spread: float, *, exact: bool) -> Systematics:
    """`sharp_spread` is one of the sharp image's units. `exact` sums hold exact tables."""
    learnt, (size, stride, _) = plan.bands[band], plan.geometry.footprint
    noise, field, left = learnt.noise, learnt.reference.displacement, learnt.remainder
    covariance = None
    if noise.variance or noise.doubt:
        lags = correlation(
            noise.colour, warped=bool(field), whitening=learnt.model.whitening, stride=stride
        )
        lags = nearest(np.pad(lags, [(side, side) for side in size]), size)
        covariance = np.multiply.outer([noise.variance, noise.doubt], lags)
    sigma = math.sqrt(noise.variance)
    plateaus = {
        f"{image}_{kind}": value
        for image, values in zip(("sharp", "blurred"), plan.plateaus, strict=True)
        for kind, value in values._asdict().items()
        if value is not None
    }
    record = Corrections(
        whitening=learnt.model.whitening.removed if learnt.model.whitening else None,
        stripes=[name for name, found in learnt.stripes._asdict().items() if found] or None,
        sharp_noise=sigma * abs(sharp_spread) or None,
        sharp_noise_error=noise.doubt / (2 * sigma) * abs(sharp_spread) if sigma else None,
        sharp_noise_colour=noise.colour if sigma else None,
        displacement=_described(field, plan) if field else None,
        lighting=lighting.spread if (lighting := learnt.reference.lighting) else None,
        mix=learnt.reference.mix,
        plateaus=plateaus or None,
        spikes={k: v for k, v in learnt.reference.spikes._asdict().items() if v} or None,
        unlike=left.unlike,
        unresolved_shift=[math.sqrt(left.down), math.sqrt(left.across)],
    )
    shifts = None
    if field:
        shifts = np.vstack([_over(field, plan, plan.grid)[1].reshape(2, -1).T, field.mean])
    return Systematics(
        record=record,
        remainder=left,
        whitened=learnt.model.whitening is not None,
        weighted=learnt.model.weighted,
        warped=bool(field),
        noise=covariance,
        shifts=shifts,
        anchor=None if exact else learnt.model.h,
        stand_in_error=learnt.stand_in_error,
        residual_spectrum=learnt.residual_spectrum,
    )


def _over(field: Displacement, plan: Plan, parts: tuple[int, int]) -> tuple[Array, Array]:
    """The centres of equal parts of the region, and the field there. Both are (2, *parts)."""
    area = plan.geometry.footprint.halo(plan.region)
    rows, columns = (
        area[axis] + area[axis + 2] * (np.arange(count) + 0.5) / count
        for axis, count in enumerate(parts)
    )
    return np.array(np.meshgrid(rows, columns, indexing="ij")), field.over(rows, columns)


def _described(field: Displacement, plan: Plan) -> DisplacementField:
    places, shifts = (each.reshape(2, -1).T for each in _over(field, plan, (_POINTS, _POINTS)))
    (down_down, across_down), (down_across, across_across) = np.linalg.lstsq(
        places - places.mean(0), shifts
    )[0].tolist()
    rows, columns = (max(round(_MAP_SIDE * n / max(plan.region[2:])), 2) for n in plan.region[2:])
    return DisplacementField(
        rms=shifts.std(0).tolist(),
        largest=float(np.linalg.norm(shifts - field.mean, axis=1).max()),
        rotation=math.degrees((across_down - down_across) / 2),
        scale=(down_down + across_across) / 2,
        shear=(across_down + down_across) / 2,
        map=_over(field, plan, (rows, columns))[1].round(3).tolist(),
    )
