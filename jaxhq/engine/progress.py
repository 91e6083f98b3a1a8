"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 2.0  # seconds before a bar appears unasked


@contextmanager
def progress_bar(
    draws: int, done: int, wanted: bool | None, unit: str = "draws"
) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the number of draws, or of another `unit`, done."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is False or (wanted is None and not watched):
        yield lambda reached: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else DELAY
    with tqdm(total=draws, initial=done, unit=f" {unit}", delay=delay, leave=False) as bar:

        def show(reached: float) -> None:
            bar.update(min(int(reached), draws) - bar.n)

        yield show
