"""Counting finished trials, and a progress bar for the terminal."""

import contextlib
from collections.abc import Callable, Iterator

Progress = Callable[[int, int], None]


class TrialCounter:
    """Tells `progress` how many trials are done. One under way counts as a fraction."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self.finished = 0
        self._total, self._progress, self._told = total, progress, 0.0
        self.add(0)

    def add(self, trials: int) -> None:
        self.finished += trials
        self.under_way(0)

    def under_way(self, trials: float) -> None:
        if self._progress is not None:
            self._told = max(self._told, self.finished + trials)
            # Our own bar can show part of a trial, so that it moves when there are only two.
            told = self._told if hasattr(self._progress, "takes_fractions") else int(self._told)
            self._progress(told, self._total)  # type: ignore[arg-type]


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[..., None]]:
    """A bar on standard error, moved by `update(finished, total, description="trials")`."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
        speed_estimate_period=3600,
    )
    task = bar.add_task("starting", total=None)

    def update(finished: float, total: int, description: str = "trials") -> None:
        # The bar appears only now, so that an error in the arguments is printed without it.
        bar.update(task, completed=finished, total=total, description=description)
        bar.start()

    update.takes_fractions = True  # type: ignore[attr-defined]
    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
