"""Rerun the papers' simulations, and print our figures beside theirs with Monte Carlo errors."""

from benchmarks.common import choose
from benchmarks.papers import galvao_hounyo_lin, jochmans_weidner

if __name__ == "__main__":
    choose({"galvao": galvao_hounyo_lin.run, "jochmans": jochmans_weidner.run}, __doc__)
