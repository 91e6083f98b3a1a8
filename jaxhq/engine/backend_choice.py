"""Which back end runs a call: the native kernels where they can, and otherwise JAX."""

from jaxhq.advice import spell
from jaxhq.errors import InputError
from jaxhq.kernels.backend import JAX, Backend
from jaxhq.native import library
from jaxhq.native.native_backend import NativeBackend

HOW_TO_BUILD = (
    "They are built when jaxhq is installed, on Linux or macOS with a C++ compiler (on Debian or "
    "Ubuntu, `apt install g++`; on macOS, `xcode-select --install`; on Windows, use WSL). Get one, "
    "and install jaxhq again with pip's --force-reinstall --no-deps --no-cache-dir."
)


def choose_backend(
    wanted: str | None, *, on_host: bool, dtype: str, least_squares: bool
) -> Backend:
    """`least_squares` is False for a call whose first step is a JAX function."""
    if wanted == "jax":
        return JAX
    if not on_host:
        obstacle = f"run on one CPU. Use {spell({'devices': 'cpu'})}."
    elif dtype != "float64":
        obstacle = (
            f"run in float64 only. Use {spell({'dtype': 'float64'})}, with a new checkpoint if "
            "yours was begun in float32."
        )
    elif not least_squares:
        obstacle = "refit least squares only, and this call has another first step."
    elif not library.usable():
        obstacle = f"are not installed. {HOW_TO_BUILD}"
    else:
        return NativeBackend(library.usable()[-1])
    if wanted is None:
        return JAX
    raise InputError(
        f"The native kernels {obstacle} {spell({'backend': 'jax'})} runs every call, and gives "
        "the same answers."
    )
