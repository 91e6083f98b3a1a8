"""`jaxhq demo`: the main job on simulated funds, whose true curves are known."""

from statistics import NormalDist

import click

import jaxhq as hq
from jaxhq.cli import outputs

_FUNDS, _MONTHS = 200, 240
# Across funds, each coefficient is normal with this mean and standard deviation.
_TRUTH = {
    "alpha": NormalDist(-0.05, 0.4),
    "market": NormalDist(1, 0.2),
    "size": NormalDist(0.2, 0.3),
}


@click.command()
@click.option(
    "--plot", default="jaxhq_demo.png", show_default=True, metavar="FILE", help="Where to draw."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the funds.")
def demo(plot: str, seed: int) -> None:
    """Run the automatic call on simulated funds, and plot it beside the truth."""
    import numpy as np

    outputs.check_output(plot, outputs.FIGURES)
    rng = np.random.default_rng(seed)
    factors = np.column_stack([np.ones(_MONTHS), rng.normal([0.6, 0.1], [4.5, 3], (_MONTHS, 2))])
    # Evenly ranked coefficients make one true curve the target of both designs.
    ranks = [(rng.permutation(_FUNDS) + 0.5) / _FUNDS for _ in _TRUTH]
    curves = zip(_TRUTH.values(), ranks, strict=True)
    coefficients = np.array([list(map(truth.inv_cdf, rank)) for truth, rank in curves]).T
    returns = coefficients @ factors.T + rng.normal(0, 1.2, (_FUNDS, _MONTHS))
    panel = hq.Panel.from_arrays(returns, factors, names=list(_TRUTH))

    click.echo(f"Simulated data: monthly returns, in percent, of {_FUNDS} made-up funds.\n")
    outputs.echo(str(hq.quantiles(panel, tau=[0.1, 0.25, 0.5, 0.75, 0.9], auto=True)))

    outputs.without_windows()
    from jaxhq.results.canvas import add_legend

    tau = np.arange(2, 99) / 100
    figure = hq.quantiles(panel, tau=tau, auto=True).plot()
    # The curves come first among the panels. Deconvolution adds a density beside each.
    for axes, truth in zip(figure.axes, _TRUTH.values(), strict=False):
        curve = [truth.inv_cdf(level) for level in tau]
        axes.plot(tau, curve, "--", color="#c8401e", linewidth=1.2, label="True curve")
    add_legend(figure)
    figure.suptitle(f"Simulated funds: {_FUNDS} funds, {_MONTHS} months", fontsize="medium")
    outputs.save_figure(figure, plot)
    outputs.echo(f"\nThe plot, with the true curves, is in {plot}.")
