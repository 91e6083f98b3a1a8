"""Rerun the papers' simulations, and print our figures beside theirs with Monte Carlo errors."""

from benchmarks.common import choose
from benchmarks.papers import galvao_hounyo_lin, jochmans_weidner, kato, liu

PAPERS = {"galvao": galvao_hounyo_lin, "jochmans": jochmans_weidner, "kato": kato, "liu": liu}

if __name__ == "__main__":
    choose({name: paper.run for name, paper in PAPERS.items()}, __doc__)
