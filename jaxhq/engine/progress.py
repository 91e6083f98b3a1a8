"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 2.0  # seconds before a bar appears unasked


@contextmanager
def progress_bar(
    total: int, done: int, wanted: bool | None, unit: str = "draws", title: str | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the number of draws, or of another `unit`, done."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is False or (wanted is None and not watched):
        yield lambda reached: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else DELAY
    with tqdm(
        desc=title, total=total, initial=done, unit=f" {unit}", delay=delay, leave=False
    ) as bar:

        def show(reached: float) -> None:
            bar.update(min(int(reached), total) - bar.n)

        yield show
