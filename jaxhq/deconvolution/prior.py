"""The prior of the true coefficients: a mixture of normals, fitted by penalised likelihood.

On the standard scale, unit i comes from component k with probability g_k, and

    y_i          =  theta_i + sigma_i t(nu_i),
    theta_i | k  ~  N(a h_i + exp(b h_i) mu_k,  exp(2 b h_i) s_k^2),
    log g_k      =  (Q alpha)_k + log(spacing_k) + constant.

The spline Q alpha is that of Efron (2016, "Empirical Bayes deconvolution estimates"). The precision
link (a, b), in the centred log standard error h_i, is after Chen (2026, "Empirical Bayes when
estimation precision predicts parameters").

Ours: the components are narrow normals where Efron's are points, the link is linear where Chen's
is nonparametric, and one more component takes outliers.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.deconvolution.sample import Sample
from jaxhq.kernels.arrays import namespace

STEP = 0.22
GRID = STEP * np.arange(-29, 30)  # (K,) evenly spaced; the spline is a function of these
COMPONENT_MEANS = 3 * np.sinh(GRID / 3)  # (K,) mu, further apart in the tails, out to 12
SPACINGS = STEP * np.cosh(GRID / 3)  # (K,)
COMPONENT_SDS = 0.6 * SPACINGS  # (K,) s, wide enough that the sum has no ripple
SEGMENTS = 24  # of the spline: about one for each half of a standard deviation at the centre
LINK_POINTS = 40  # so many quantiles of h stand for the units, in a density
# A point mass has an infinite density. This one leaves the components no share of its units.
POINT_MASS_DENSITY = 1e12
# The least precision of any parameter, which keeps the equations solvable. A prior whose smoothing
# falls to it counts as too sharp for the spline.
RIDGE = 0.02
# A fit ends when the next step is this small, in squared standard errors.
TOLERANCE = 1e-3


class Prior(NamedTuple):
    spline: np.ndarray  # (P,) alpha
    link: np.ndarray  # (2,) a and b
    smoothing: float  # lambda
    converged: bool
    offset: np.ndarray | float = 0.0  # (K,) in log g; only an alternative prior has one

    @property
    def weights(self) -> np.ndarray:
        """(K,) g."""
        return component_weights(self.spline, self.offset)


class Likelihood(NamedTuple):
    """Each of B estimates under each of K components."""

    densities: np.ndarray  # (B, K) f_ik
    outlier: np.ndarray  # (B,) f_i0, the outlier component's density times its weight
    means: np.ndarray  # (B, K) m_ik, the component's mean
    residuals: np.ndarray  # (B, K) r_ik = y_i - m_ik
    variances: np.ndarray  # (B, K) v_ik, the component's variance
    totals: np.ndarray  # (B, K) V_ik = v_ik + sigma_i^2
    tails: np.ndarray  # (B, K) c_ik, one over the degrees of freedom

    def marginal(self, weights: np.ndarray) -> np.ndarray:
        """(B,) f_i = sum_k g_k f_ik + f_i0."""
        return self.densities @ weights + self.outlier


@cache
def spline_basis() -> np.ndarray:
    """(K, P) Q: a line and a parabola, then cubic splines whose roughness is a sum of squares.

    Roughness is that of Eilers and Marx (1996): squared third differences of the coefficients.
    """
    end = GRID[-1] + 1e-9
    knots = end * (2 * np.arange(-3, SEGMENTS + 4) / SEGMENTS - 1)
    splines = scipy.interpolate.BSpline.design_matrix(GRID, knots, 3).toarray()
    rough = splines @ np.linalg.pinv(np.diff(np.eye(SEGMENTS + 3), 3, axis=0))
    # The rough part leaves the centre's level, slope and curvature to the parabola.
    smooth = np.column_stack([np.ones_like(GRID), GRID, GRID**2 / 2])
    root = np.exp(-(GRID**2) / 8)[:, None]
    rough -= smooth @ np.linalg.lstsq(root * smooth, root * rough)[0]
    return np.column_stack([smooth[:, 1:], rough])


def centred_basis(weights: np.ndarray) -> np.ndarray:
    """(K, P) d log g / d alpha = Q - g'Q."""
    return spline_basis() - weights @ spline_basis()


def normal_spline() -> np.ndarray:
    """(P,) alpha_0, the parabola that gives a nearly normal prior. The penalty is centred on it."""
    spline = np.zeros(spline_basis().shape[1])
    spline[1] = -1
    return spline


def component_weights(spline: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
    """(K,) g, in proportion to spacing_k exp((Q alpha)_k + offset_k)."""
    logs = spline_basis() @ spline + offset
    weights = SPACINGS * np.exp(logs - logs.max())
    return weights / weights.sum()


def component_densities(points: np.ndarray, link: np.ndarray, sample: Sample) -> np.ndarray:
    """(Q, K) N(x; a h + exp(b h) mu_k, exp(2 b h) s_k^2), averaged over the units' h.

    The prior's density is this times g.
    """
    a, b = link
    total = np.zeros((*points.shape, len(COMPONENT_MEANS)))
    for h in sample.quantiles(sample.log_se, (np.arange(LINK_POINTS) + 0.5) / LINK_POINTS):
        scale = np.exp(b * h)
        z = ((points[..., None] - a * h) / scale - COMPONENT_MEANS) / COMPONENT_SDS
        total += np.exp(-(z**2) / 2) / scale
    return total / (LINK_POINTS * np.sqrt(2 * np.pi) * COMPONENT_SDS)


def student_density(residuals: np.ndarray, totals: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Student's density at r, with the squared scale V and 1 / c degrees of freedom:

        (1 + c r^2 / V)^(-(1 / c + 1) / 2)  exp(c^3 / 24 - c / 4) / sqrt(2 pi V).

    The log of its constant is Stirling's series, within 0.0002 from three degrees of freedom.
    """
    xp = namespace(residuals)
    tails = xp.maximum(tails, 1e-7)
    logs = xp.log(1 + tails * residuals**2 / totals)
    logs *= -0.5 / tails - 0.5
    logs += tails * (tails**2 / 24 - 0.25)
    return xp.exp(logs) / xp.sqrt(2 * np.pi * totals)


def likelihood(sample: Sample, link: np.ndarray, outlier: np.ndarray | None = None) -> Likelihood:
    """Ours: a normal component plus Student's noise is taken as Student's t with their variance,

        y_i | k  ~  m_ik + sqrt(V_ik) t(nu_i V_ik / sigma_i^2).

    `outlier` (B,) replaces the sample's own f_i0.
    """
    (a, b), h = link, sample.log_se
    scale = namespace(h).exp(b * h)[:, None]
    means = a * h[:, None] + scale * COMPONENT_MEANS
    residuals = sample.values[:, None] - means
    variances = scale**2 * COMPONENT_SDS**2
    totals = variances + sample.variances[:, None]
    tails = (sample.variances / sample.freedom)[:, None] / totals
    densities = student_density(residuals, totals, tails)
    outlier = _outlier_density(sample) if outlier is None else outlier
    return Likelihood(densities, outlier, means, residuals, variances, totals, tails)


def off_the_grid(sample: Sample) -> np.ndarray:
    """(B,) True for an estimate that is too far out for any component and its noise."""
    sigma = namespace(sample.variances).sqrt(sample.variances)
    return abs(sample.values) > COMPONENT_MEANS[-1] + tuning.WILD * sigma


def _outlier_density(sample: Sample) -> np.ndarray:
    """(B,) f_i0 = (0.00001 + the share off the grid) Cauchy(y_i; 0, sqrt(mu_K^2 + sigma_i^2)).

    This component takes the outliers and the point masses, which then leave the fit alone.
    """
    weight = 1e-5 + sample.counts @ off_the_grid(sample) / sample.counts.sum()
    squared = COMPONENT_MEANS[-1] ** 2 + sample.variances
    cauchy = np.sqrt(squared) / (np.pi * (squared + sample.values**2))
    return np.where(sample.point_mass, POINT_MASS_DENSITY, weight * cauchy)


def penalty(smoothing: float) -> np.ndarray:
    """(P + 2,) the diagonal of Lambda: for the line and parabola, the rough part, and the link."""
    rough = np.full(spline_basis().shape[1] - 2, smoothing)
    return np.concatenate([[RIDGE, RIDGE], rough, np.full(2, tuning.LINK_SD**-2)])


def objective(like: Likelihood, counts: np.ndarray, prior: Prior) -> float:
    """The penalised log likelihood, sum_i log f_i - d' Lambda d / 2, d = (alpha - alpha_0, a, b).

    Ours: the penalty is quadratic, where Efron's is the length of alpha.
    """
    log_likelihood = counts @ np.log(like.marginal(prior.weights))
    return float(log_likelihood - penalty(prior.smoothing) @ _departure(prior) ** 2 / 2)


def unit_scores(sample: Sample, like: Likelihood, prior: Prior) -> np.ndarray:
    """(B, P + 2) S_i, the derivatives of log f_i in alpha, a and b:

        f_i S_i  =  sum_k g_k f_ik (Q_k - g'Q),
                    h_i sum_k g_k L_ik,
                    h_i sum_k g_k (exp(b h_i) mu_k L_ik + W_ik).

    L = f (1 + c) r / (V + c r^2) is the derivative of f_ik in location, and W = (L r - f) v / V is
    twice that in the log variance. Both hold the degrees of freedom fixed.
    """
    g, h, f, r, c = prior.weights, sample.log_se, like.densities, like.residuals, like.tails
    in_location = f * (1 + c) * r / (like.totals + c * r**2)
    in_log_variance = (in_location * r - f) * like.variances / like.totals
    scale = np.exp(prior.link[1] * h)
    derivatives = [
        f @ (g[:, None] * centred_basis(g)),
        h * (in_location @ g),
        h * (scale * (in_location @ (g * COMPONENT_MEANS)) + in_log_variance @ g),
    ]
    return np.column_stack(derivatives) / like.marginal(g)[:, None]


def fit_prior(sample: Sample) -> tuple[Prior, Likelihood]:
    """The maximum of `objective` at the chosen smoothing, and the likelihood at its link."""
    prior = Prior(normal_spline(), np.zeros(2), tuning.MOST_SMOOTHING, converged=False)
    prior, like = _fit_link(sample, likelihood(sample, prior.link), prior, tolerance=1.0)
    return _fit_link(sample, like, _choose_smoothing(like, sample.counts, prior), tolerance=0.02)


def fit_spline(like: Likelihood, counts: np.ndarray, prior: Prior) -> tuple[Prior, np.ndarray]:
    """Newton's method on alpha alone, which reuses the likelihood. Also I = sum_i S_i S_i'.

    With C = Q - g'Q, and e_k the units that the prior expects in component k less those that the
    posteriors put there,

        gradient  =  -C'e - Lambda (alpha - alpha_0),      -Hessian  =  I + Lambda + C' diag(e) C.

    Where that is not safely positive definite, the negative e_k are left out of it.
    """
    precision = penalty(prior.smoothing)[:-2]
    level = objective(like, counts, prior)
    for _ in range(60):
        g = prior.weights
        basis, inverse = centred_basis(g), 1 / like.marginal(g)
        scores = like.densities @ (g[:, None] * basis) * (np.sqrt(counts) * inverse)[:, None]
        information = scores.T @ scores
        assigned = g * ((counts * inverse) @ like.densities)
        excess = assigned.sum() * g - assigned
        gradient = -excess @ basis - precision * (prior.spline - normal_spline())
        curvature = information + np.diag(precision) + basis.T * excess @ basis
        if np.linalg.eigvalsh(curvature)[0] < precision.min() / 4:
            curvature = information + np.diag(precision) + basis.T * excess.clip(0) @ basis
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < TOLERANCE:
            return prior._replace(spline=prior.spline + step, converged=True), information
        for size in 0.5 ** np.arange(20):
            trial = prior._replace(spline=prior.spline + size * step)
            reached = objective(like, counts, trial)
            if reached > level:
                prior, level = trial, reached
                break
        else:
            break
    return prior._replace(converged=False), information


def _choose_smoothing(like: Likelihood, counts: np.ndarray, prior: Prior) -> Prior:
    """Schall's (1991) iteration, over the rough coefficients j:

        lambda  =  (edf + 1) / (sum_j alpha_j^2 + 1 / MOST_SMOOTHING),
        edf     =  sum_j (1 - lambda [(I + Lambda)^-1]_jj).

    Ours: the added terms are one imagined coefficient, which keeps a weak sample near alpha_0.
    """
    for _ in range(20):
        prior, information = fit_spline(like, counts, prior)
        precision, rough = penalty(prior.smoothing)[:-2], prior.spline[2:]
        edf = (1 - precision * np.diag(np.linalg.inv(information + np.diag(precision))))[2:].sum()
        proposed = (edf + 1) / (rough @ rough + 1 / tuning.MOST_SMOOTHING)
        before = prior.smoothing
        prior = prior._replace(smoothing=float(np.clip(proposed, RIDGE, tuning.MOST_SMOOTHING)))
        if abs(np.log(prior.smoothing / before)) < 0.1:
            break
    return prior


def _fit_link(
    sample: Sample, like: Likelihood, prior: Prior, tolerance: float
) -> tuple[Prior, Likelihood]:
    """Scoring, in steps of (I + Lambda)^-1 (sum_i S_i - Lambda d). Each refits the spline."""
    counts, precision = sample.counts, penalty(prior.smoothing)
    prior, _ = fit_spline(like, counts, prior)
    for _ in range(30):
        scores = unit_scores(sample, like, prior)
        gradient = counts @ scores - precision * _departure(prior)
        step = np.linalg.solve(scores.T * counts @ scores + np.diag(precision), gradient)
        if step @ gradient < tolerance:
            return prior, like
        level = objective(like, counts, prior)
        for size in 0.5 ** np.arange(5) / max(1, 2 * np.abs(step[-2:]).max()):
            spline, link = prior.spline + size * step[:-2], prior.link + size * step[-2:]
            moved = likelihood(sample, link)
            trial, _ = fit_spline(moved, counts, prior._replace(spline=spline, link=link))
            if objective(moved, counts, trial) > level:
                prior, like = trial, moved
                break
        else:
            # The scores leave out the change in the degrees of freedom, so they can stall nearby.
            return prior._replace(converged=prior.converged and bool(step @ gradient < 1)), like
    return prior._replace(converged=False), like


def _departure(prior: Prior) -> np.ndarray:
    """(P + 2,) d, from the centre of the penalty."""
    return np.concatenate([prior.spline - normal_spline(), prior.link])
