import os
from pathlib import Path

import pytest

from jaxhq.native import library

os.environ.setdefault("MPLBACKEND", "agg")
# The workers inherit this. Each has one core, so BLAS's own threads would only wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)  # before -m chooses among them
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_on_jax") and item.callspec.params["backend"] == "jax":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["jax", "native"])
def backend(request, monkeypatch):
    """Each back end in turn. It also becomes the default of calls that name none."""
    if request.param == "jax":
        monkeypatch.setattr(library, "usable", lambda: ())
    elif not library.usable():
        pytest.skip("the native kernels are not built")
    return request.param


@pytest.fixture
def shared_data():
    """The folder of real panels beside the checkout, which the project may not copy."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real panels are not at hand")
    return folder
