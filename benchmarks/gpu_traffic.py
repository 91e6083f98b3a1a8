"""The main job's bytes a fit and register spills, in programs compiled for a T4 and an A100.

They are counted from the compiled text, and are no timings. It needs JAX's CUDA plugin: see
`.ci/run`. For another version, copy this, `absent_cards.py` and `hlo_bytes.py` to its checkout.
"""

import warnings
from functools import partial

import jaxhq as hq
from benchmarks.absent_cards import counting_spills, first_task, rehearse
from benchmarks.common import choose, regression, show
from benchmarks.hlo_bytes import Module
from benchmarks.speed import QUICK, SHAPES, job

# Each card's defaults: its precision, and 80% of the three quarters that JAX reserves.
DEFAULTS = {
    "T4": hq.Compute(dtype="float32", memory="9.4GB", progress=False),
    "A100": hq.Compute(dtype="float64", memory="25GB", progress=False),
}


def bytes_a_fit(card: str, units: int, periods: int, terms: int, draws: int) -> dict[str, float]:
    """Over the whole job, in which no resample is singular."""
    call = partial(job, *regression(units, periods, terms), draws, compute=DEFAULTS[card])
    found = dict.fromkeys(["refit", "reduce", "total", "with radix passes"], 0.0)
    for name, compiled, calls in rehearse(*first_task(call), draws, card).programs:
        module, share = Module(compiled.as_text()), calls / (units * draws)
        accessed = share * module.accessed()
        found["reduce" if name == "_reduce_program" else "refit"] += accessed
        found["total"] += accessed
        found["with radix passes"] += accessed + share * module.further_passes()
    return found


def traffic(quick: bool) -> None:
    rows = [
        {"card": card, **dict(zip("NTKB", shape, strict=True)), **bytes_a_fit(card, *shape)}
        for card in DEFAULTS
        for shape in (QUICK if quick else SHAPES)
    ]
    show("Bytes accessed a fit", rows, 0)


def spilled(card: str, terms: int) -> dict[str, int]:
    """The bytes that each kernel of the job spills, for 2,000 units, 40 periods and 1,000 draws."""
    call = partial(job, *regression(2000, 40, terms), 1000, compute=DEFAULTS[card])
    engine, task = first_task(call)
    with counting_spills(card) as found:
        rehearse(engine, task, 1000, card)
    return found


def spills(quick: bool) -> None:
    sizes = [3] if quick else range(1, 15)
    rows = [{"K": k} | {card: sum(spilled(card, k).values()) for card in DEFAULTS} for k in sizes]
    show("Bytes of spilled registers, summed over the kernels", rows, 0)


def notebook(quick: bool) -> None:
    """How a T4 takes the notebook's large job."""
    units = 1000 if quick else 1_000_000
    panel = hq.Panel.from_arrays(*regression(units, 40, 3))
    call = partial(hq.quantiles, panel, correction="jackknife", compute=DEFAULTS["T4"])
    plan = rehearse(*first_task(call), 999, "T4").runner.plan
    show("The plan for a T4; lanes are draws a block", [{"N": units, **plan._asdict()}], 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    choose({"traffic": traffic, "spills": spills, "notebook": notebook}, __doc__)
