"""What every estimator does last: add the diagnostics, and warn of serious checks."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jaxhq
from jaxhq.engine.run import Engine
from jaxhq.errors import InferenceWarning, warn
from jaxhq.results.findings import Findings


class Check(NamedTuple):
    name: str
    serious: bool
    message: str


def report(found: Findings, engine: Engine, checks: Sequence[Check]) -> Findings:
    versions = {name: sys.modules[name].__version__ for name in ("jax", "numpy", "pandas")}
    diagnostics = found.diagnostics | {"draws": len(found.replicates)} | engine.describe()
    diagnostics |= {
        "checks": {c.name: {"serious": bool(c.serious), "message": c.message} for c in checks},
        "versions": {"jaxhq": jaxhq.__version__} | versions,
    }
    serious = [check.message for check in checks if check.serious]
    for message in serious:
        warn(message, InferenceWarning)
    lines = [c.message for c in checks if not c.serious] + [f"Warning: {m}" for m in serious]
    return replace(found, diagnostics=diagnostics, notes=(*found.notes, *engine.notes, *lines))
