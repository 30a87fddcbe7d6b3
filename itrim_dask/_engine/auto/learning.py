"""Fit a `Mixture` to a histogram by maximum likelihood: EM, and as many components as the rows bear out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._kernels.block import Floats
from ..valleys import is_valley
from .mixture import Mixture

MOST_COMPONENTS = 8
# More rows than this count as this many. A component that only more could show changes no weight.
ENOUGH_ROWS = 100_000
# EM stops when a cycle gains less log likelihood than this.
SETTLED, MOST_CYCLES = 0.01, 60
# A cluster's centre lies this many deviations of the main noise beyond that noise's middle, and as many of
# its own. So the shoulder of a skewed law is no cluster.
APART, OWN_APART = 3.0, 2.0
# A narrower one would gain much likelihood from a few rows that chance put side by side.
NARROWEST_CLUSTER = 0.5
# A cluster can be tried in many places, so it must gain this much more than Schwarz's criterion asks.
CLUSTER_PRICE = 4.0
# The background's median, in median distances, and the rows that it is always given.
BACKGROUND, BACKGROUND_ROWS = 5.0, 0.2
LOST_SHARE = 0.02
# A component of noise can be narrow just because the fit passes through its rows, unless it has this many.
ROWS_PER_UNKNOWN, LEAST_ROWS = 4, 10
# The shares at which a new component is tried.
TRIAL_SHARES = np.array([0.002, 0.02, 0.1, 0.3])
TRIAL_PLACES = 40


@dataclass(frozen=True)
class Learner:
    """Fits `counts` rows at each of these ascending `deviations`, which came from a fit of `unknowns`."""

    deviations: Floats
    counts: Floats
    widths: Floats
    """Of the histogram's bins. No component is narrower than its bin."""
    least_scale: float
    unknowns: int
    freedom_range: tuple[float, float]

    @cached_property
    def _counts(self) -> Floats:
        return self.counts * min(1.0, ENOUGH_ROWS / self.counts.sum())

    def quantile(self, share: float) -> float:
        """Of the distances."""
        order = np.argsort(np.abs(self.deviations))
        through = np.cumsum(self.counts[order])
        return abs(float(self.deviations[order[np.searchsorted(through, share * through[-1])]]))

    def select(self, signed: bool) -> tuple[float, Mixture]:
        """The best score and law that adding, and then removing, one component at a time finds."""
        median = max(self.quantile(0.5), self.least_scale)
        scales, freedom = np.array([median]), self.freedom_range[1]
        first = Mixture(np.array([0.9, 0.1]), np.zeros(1), scales, BACKGROUND * median, freedom, signed)
        # On its own, the first component may widen until it covers a near cluster.
        narrow = replace(first, scales=np.array([max(self.quantile(0.25 + 0.2 * signed), self.least_scale)]))
        score, law = self._best([first, *self._larger(narrow)[1:]])
        while len(law.scales) < MOST_COMPONENTS:
            best = self._best(self._larger(law))
            if best[0] <= score:
                break
            score, law = best
        for index in reversed(range(1, len(law.scales))):  # the newest comes first, and is known to be needed
            smaller = law.without_component(index)
            if smaller.is_noise.any() and (pair := self._scored(smaller))[0] > score:
                score, law = pair
        return score, law

    def better(self, law: Mixture) -> Mixture:
        """`law` refitted, or a newly selected one if that is clearly better."""
        new, fresh = self.select(law.signed)
        old, law = self._scored(replace(law, background=fresh.background))
        return fresh if new > old + 1 else law

    def refit(self, law: Mixture) -> Mixture:
        """`law` with the same components, unless one has lost its rows to the background."""
        refitted = self._maximised(law)[1]
        return self.better(law) if refitted.shares[-1] > law.shares[-1] + LOST_SHARE else refitted

    def _best(self, laws: list[Mixture]) -> tuple[float, Mixture]:
        return max(map(self._scored, laws), key=lambda pair: pair[0])

    def _scored(self, law: Mixture) -> tuple[float, Mixture]:
        """The refitted law, after its score: the log likelihood, less Schwarz's price for its parameters."""
        likelihood, law = self._maximised(law)
        noise, n = law.is_noise, self.counts.sum()
        parameters = 2 * noise.sum() + 3 * (~noise).sum()
        # Each further scale also lets the fit bend towards the rows that it calls precise.
        price = parameters * np.log(self._counts.sum()) / 2 + noise.sum() * self.unknowns / 2
        price += CLUSTER_PRICE * (~noise).sum()
        precise = n * law.shares[:-1][noise][law.scales[noise].argmin()]
        if noise.sum() > 1 and precise < ROWS_PER_UNKNOWN * self.unknowns + LEAST_ROWS:
            return -np.inf, law
        if not _clusters_stand_apart(law):
            return -np.inf, law
        return likelihood - price, law

    def _larger(self, law: Mixture) -> list[Mixture]:
        """`law` with the most promising further component of noise, and with that of a cluster."""
        sizes = np.abs(self.deviations)
        least, most = max(self.quantile(0.01), self.least_scale), max(sizes.max(), self.least_scale)
        scales = np.geomspace(least, most, TRIAL_PLACES)
        larger = [self._with_best_of(law, np.zeros(TRIAL_PLACES), scales)]
        middle, spread = _main_noise(law)
        far = np.flatnonzero(sizes > middle + APART * spread)
        if len(far):
            through = np.cumsum(self.counts[far])
            places = np.unique(np.searchsorted(through, np.linspace(0, through[-1], TRIAL_PLACES)))
            centres, widths = self.deviations[far[places]], self.widths[far[places]]
            scales = np.append(np.maximum(spread, widths), (np.abs(centres) - middle) / (2 * OWN_APART))
            larger.append(self._with_best_of(law, np.tile(centres, 2), scales))
        return larger

    def _with_best_of(self, law: Mixture, centres: Floats, scales: Floats) -> Mixture:
        trials = replace(law, shares=np.ones(len(scales) + 1), centres=centres, scales=scales)
        logs = trials.log_densities(self.deviations)[:-1] - law.memberships(self.deviations)[1]
        ratios = np.exp(np.minimum(logs, 500))
        gains = np.array([np.log(1 - share + share * ratios) @ self._counts for share in TRIAL_SHARES])
        share, best = np.unravel_index(gains.argmax(), gains.shape)
        return law.with_component(TRIAL_SHARES[share], centres[best], scales[best])

    def _maximised(self, law: Mixture) -> tuple[float, Mixture]:
        """The log likelihood and the law where EM settles, sped up by Varadhan and Roland's SQUAREM."""
        likelihood = -np.inf
        for _ in range(MOST_CYCLES):
            before, (likelihood, once) = likelihood, self._step(law)
            if abs(likelihood - before) < SETTLED:
                break
            reached, twice = self._step(once)
            leapt, further = self._step(_extrapolated(law, once, twice))
            law = further if leapt >= reached else twice
        return likelihood, law

    def _step(self, law: Mixture) -> tuple[float, Mixture]:
        """The log likelihood of `law`, and the law after one step of EM."""
        chances, logs = law.memberships(self.deviations)
        rows, noise = chances * self._counts + 1e-200, law.is_noise
        totals = rows.sum(axis=1)
        parts = rows[:-1] / totals[:-1, None]
        middle, spread = _main_noise(law)
        centres = parts @ self.deviations
        centres = np.copysign(np.maximum(np.abs(centres), middle + APART * spread), centres)
        centres[noise] = 0
        scales = np.sqrt((parts * np.square(self.deviations - centres[:, None])).sum(axis=1))
        widths = np.interp(centres, self.deviations, self.widths)
        widths[~noise] = np.maximum(widths[~noise], NARROWEST_CLUSTER * spread)
        widest = (np.abs(centres) - middle) / OWN_APART
        scales = np.maximum(np.where(noise, scales, np.minimum(scales, widest)), widths)
        scales[noise] = np.maximum(scales[noise], self.least_scale)
        totals[-1] += BACKGROUND_ROWS
        freedom = self._freedom(rows[:-1][noise], scales[noise])
        law = Mixture(totals / totals.sum(), centres, scales, law.background, freedom, law.signed)
        return float(logs @ self._counts), law

    def _freedom(self, rows: Floats, scales: Floats) -> float:
        """Nearly the likeliest shape of a gamma law, doubled, by Minka's formula."""
        least, most = self.freedom_range
        if least == most:
            return most
        ratios = np.maximum(np.square(self.deviations / scales[:, None]), 1e-12)
        excess = max(float((rows * (ratios - 1 - np.log(ratios))).sum() / rows.sum()), 1e-12)
        freedom = (3 - excess + np.sqrt((excess - 3) ** 2 + 24 * excess)) / (6 * excess)
        return float(np.clip(freedom, least, most))


def _main_noise(law: Mixture) -> tuple[float, float]:
    """The middle and the spread of the deviations in the component of noise that has the highest peak."""
    scale = float(law.scales[np.where(law.is_noise, law.shares[:-1] / law.scales, -1).argmax()])
    return (0.0, scale) if law.signed else (scale, scale / np.sqrt(2 * law.freedom))


def _clusters_stand_apart(law: Mixture) -> bool:
    """Whether the density dips before each cluster. Else clusters would tile a flat or a skewed law."""
    middle = _main_noise(law)[0]
    for centre in law.centres[~law.is_noise]:
        logs = law.memberships(middle + (centre - middle) * np.geomspace(0.01, 1, 60))[1]
        if not is_valley(np.exp(logs.min() - logs[-1]), np.ones(1), errors=0):
            return False
    return True


def _extrapolated(law: Mixture, once: Mixture, twice: Mixture) -> Mixture:
    """Where the shares and scales are heading, going by two steps."""
    first, second, third = (np.log(np.append(one.shares, one.scales)) for one in (law, once, twice))
    step, bend = second - first, third - 2 * second + first
    length = np.clip(np.sqrt((step @ step) / max(bend @ bend, 1e-300)), 1, 50)
    values = np.exp(third + np.clip(first + 2 * length * step + length**2 * bend - third, -2, 2))
    shares, scales = np.split(values, [len(law.shares)])
    return replace(twice, shares=shares / shares.sum(), scales=scales)
