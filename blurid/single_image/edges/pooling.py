"""One kernel from many steps, with the changes of it that the edges leave open."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from blurid.result.quality import Array
from blurid.single_image.edges.evidence import Evidence
from blurid.single_image.edges.population import Population, population_of
from blurid.single_image.edges.prior import Prior
from blurid.single_image.edges.selection import directions, link, sound
from blurid.single_image.edges.shape import Shape
from blurid.single_image.edges.steps import ANGLE, STRETCH, Steps, without
from blurid.single_image.edges.texture import whitener_for


@dataclass(frozen=True)
class Pooled:
    shape: Shape
    steps: Steps
    evidence: Evidence
    population: Population
    covariance: Array
    """Of the weights, if the edges are as noisy as their residuals."""

    @property
    def used(self) -> NDArray[np.bool_]:
        """As many edges as are expected to be sharp, though each may be less likely than not."""
        members = self.population.members
        return np.argsort(np.argsort(-members)) < max(round(float(members.sum())), 1)

    def changes(self) -> Array:
        """Changes of the weights whose squares sum to their covariance.

        The noise's part comes from the scatter between edges as far as there are enough of them,
        and otherwise from the residuals. The rest is what the prior may have pulled.
        """
        evidence, covariance = self.evidence, self.covariance
        votes = _votes(evidence, self.population)
        gram = evidence.gram(votes)
        forces = evidence.forces(self.shape.weights) * votes[:, None]
        say = votes / evidence.variances
        count = say.sum() ** 2 / (say**2).sum()
        noise = (count * forces.T @ forces + 8 * gram) / (count + 7)
        values, axes = np.linalg.eigh(covariance + covariance @ (noise - gram) @ covariance)
        return np.asarray((axes * np.sqrt(values.clip(0))).T)


def pool(steps: Steps, shape: Shape) -> Pooled | None:
    """First the Gaussian that the sharpest edges share, then the terms. None if no step lasts."""
    for _ in range(2):
        steps, shape = _regauged(steps, shape)
    for turn in range(3):
        if turn == 1:
            shape = shape.simplified()
        whitener = whitener_for(steps.refined(shape, None, turn == 1), shape)
        steps = steps.refined(shape, whitener, 2)
        if not len(steps := steps[sound(steps, shape)]):
            return None
        evidence, weights = Evidence.of(steps, shape, whitener), shape.weights
        prior = Prior.of(shape, steps.unknowns[:, ANGLE], steps.patches.radius)
        for _ in range(1 + (turn > 0)):
            population = population_of(evidence.stretches(weights), evidence.variances)
            votes = _votes(evidence, population)
            cross = votes @ evidence.forces(0 * weights)
            weights, covariance = prior.given(evidence.gram(votes), cross)
        shape = replace(shape, weights=weights)
    return Pooled(shape, steps, evidence, population, covariance)


def _regauged(steps: Steps, shape: Shape) -> tuple[Steps, Shape]:
    """The same steps, measured against the Gaussian that fits the sharpest of them."""
    residuals, jacobian = steps.linearised(shape)[:2]
    lone = without(jacobian[:, :STRETCH], jacobian[:, STRETCH:])
    variances = (residuals**2).mean(1) / ((lone**2).sum((1, 2)) + 1e-9) + 0.03**2
    stretches, angles = steps.unknowns[:, STRETCH], steps.unknowns[:, ANGLE]
    sigmas = shape.seen_from(angles)[0]
    turned = shape.seen_from(directions(steps, link(steps)[0]))[1]
    design = np.stack([np.ones(len(steps)), np.cos(2 * turned), np.sin(2 * turned)], 1)
    change = np.array([np.median(stretches), 0, 0])
    for _ in range(12):
        gaps = stretches - design @ change
        # Reweighted least squares for the quantile 0.3, each step by its precision.
        weights = np.where(gaps > 0, 0.3, 0.7) / np.hypot(gaps, 0.02) / np.sqrt(variances)
        gram = design.T * weights @ design + np.diag([0, 1, 1]) * (20 + 0.005 * weights.sum())
        change = np.linalg.solve(gram, design.T * weights @ stretches)
    shape = shape.stretched(*change)
    return steps.with_stretch(stretches + np.log(sigmas / shape.seen_from(angles)[0])), shape


def _votes(evidence: Evidence, population: Population) -> Array:
    """The weight of each edge. Scatter bounds the say of the clearest."""
    return population.members / (1 + population.scatter**2 / evidence.variances)
