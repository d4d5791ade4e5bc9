"""What watches a solve: its history, the progress bar and the user's callback."""

import functools
import time
from collections.abc import Callable
from typing import Any

from asyncprox.engine.protocol import Measurement, Run
from asyncprox.engine.result import History
from asyncprox.kernels.frames import Array


class Iterate:
    """What a callback sees at a check, while the workers are paused.

    Attributes
    ----------
    epoch, time, objective, residual
        The newest row of the history.
    x, y
        Copies of the blocks and the multipliers, made when first read. Read them during the call.
    """

    def __init__(self, run: Run, epoch: int, elapsed: float, state: Measurement) -> None:
        self._run = run
        self.epoch, self.time = epoch, elapsed
        self.objective, self.residual = state.objective, state.residual

    @functools.cached_property
    def _solution(self) -> tuple[list[Array], Array | None]:
        return self._run.solution()

    @property
    def x(self) -> list[Array]:
        return self._solution[0]

    @property
    def y(self) -> Array | None:
        return self._solution[1]


Callback = Callable[[Iterate], object]


class Monitor:
    """Keeps the history, and tells the progress bar and the callback of each check."""

    def __init__(self, max_epochs: int, callback: Callback | None, progress: bool) -> None:
        self._started = time.monotonic()
        self._rows: list[dict[str, float]] = []
        self._callback = callback
        self._bar: Any = None
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=max_epochs, unit="epoch")

    def record(self, epoch: int, state: Measurement) -> None:
        """Add a row, or correct the last one if it is of the same epoch."""
        same_epoch = self._rows and self._rows[-1]["epoch"] == epoch
        self._rows.append(
            (self._rows.pop() if same_epoch else {})
            | {"epoch": epoch, "time": time.monotonic() - self._started}
            | {"objective": state.objective, "residual": state.residual, **state.extras}
        )
        if self._bar is not None:
            summary = f"objective={state.objective:.7g}, residual={state.residual:.1e}"
            self._bar.set_postfix_str(summary, refresh=False)
            self._bar.update(epoch - self._bar.n)

    def asks_to_stop(self, run: Run, epoch: int, state: Measurement) -> bool:
        """Call the callback, which stops the solve by returning something true."""
        if self._callback is None:
            return False
        return bool(self._callback(Iterate(run, epoch, self._rows[-1]["time"], state)))

    def history(self) -> History:
        return History.of(self._rows)

    def close(self, converged: bool) -> None:
        if self._bar is not None:
            if converged:
                self._bar.total = self._bar.n
            self._bar.close()
