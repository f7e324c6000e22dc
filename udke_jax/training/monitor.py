"""Monitoring a run: what to log, and when to stop."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Any

from ml_collections import ConfigDict

from udke_jax.errors import Interrupted
from udke_jax.training.config import Phase

FALL, FALLS = 3.0, 3  # Validation this many dB below the best, this many times in a row, is a collapse.
_COLLAPSE = "training collapsed: {}. Start a new workdir with this one as --config.init, and a lower learning rate"


@contextlib.contextmanager
def handling(numbers: Sequence[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Off the main thread, where Python takes no handlers, this does nothing."""
    on_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if on_main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old or signal.SIG_DFL)


class Monitor:
    def __init__(self, config: ConfigDict) -> None:
        self.patience = config.patience
        self.streaks: dict[str, int] = {}
        self.deadline = time.monotonic() + 60 * config.max_minutes if config.max_minutes else float("inf")
        self.signal = 0
        self.failure = ""
        self.falls = 0
        self.agreed_to_stop = False
        self.recent: list[dict[str, float]] = []
        self.since = time.monotonic()

    @contextlib.contextmanager
    def raising_on_sigterm(self) -> Iterator[None]:
        def leave(number: int, _: Any) -> None:
            self.signal = number  # Python drops the exception if the signal lands in a finaliser.
            raise Interrupted(number)

        with handling([signal.SIGTERM], leave):
            yield

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """SIGTERM and Ctrl-C ask for a save and a stop. A second Ctrl-C does not wait."""

        def note(number: int, _: Any) -> None:
            if self.signal and number == signal.SIGINT:
                raise KeyboardInterrupt
            self.signal = number

        with handling((signal.SIGTERM, signal.SIGINT), note):
            yield

    def wants_to_stop(self) -> bool:
        return bool(self.signal or self.failure) or time.monotonic() > self.deadline

    def see_step(self, step: int, metrics: dict[str, float]) -> None:
        self.agreed_to_stop |= metrics.pop("stop") > 0
        self.recent.append(metrics)
        if metrics["bad_steps"]:
            warnings.warn(f"step {step}: skipped a non-finite update", stacklevel=2)
        if metrics["bad_steps"] >= self.patience:
            self.failure = _COLLAPSE.format(f"{self.patience} updates in a row were non-finite")
            self.agreed_to_stop = True
        self.streaks = {fault: self.streaks.get(fault, 0) + 1 for fault in _dead_parts(metrics)}
        for fault, streak in self.streaks.items():
            if streak >= self.patience:
                self.failure = self.failure or fault.format(f"for {streak} steps in a row, up to step {step}")
                self.agreed_to_stop = True

    def see_validation(self, score: float, best: float) -> None:
        self.falls = self.falls + 1 if score < best - FALL else 0
        if self.falls >= FALLS:
            self.failure = _COLLAPSE.format(f"validation stayed over {FALL:g} dB below its best of {best:.2f} dB")

    def summary(self, phase: Phase) -> dict[str, Any]:
        """Means over the steps since the last summary."""
        rows = self.recent
        elapsed = time.monotonic() - self.since
        self.recent = []
        self.since += elapsed
        good = [row for row in rows if not row.pop("bad_steps")]
        return {
            "phase": phase.name,
            **{key: fmean(row[key] for row in good) for key in (good[0] if good else ())},
            "skipped": len(rows) - len(good),
            "clipped": sum(row["gradient_norm"] > phase.train.clip for row in good),
            "patches_per_second": len(rows) * phase.train.batch / elapsed,
        }


def _dead_parts(metrics: dict[str, float]) -> Iterator[str]:
    """Each fault with its remedy, and a place for how long it has lasted."""
    if metrics.get("dead_kernels", 0) > 0.5:
        yield (
            "the kernel was all zeros {}, because every input of Net_K's last ReLU is negative. Start a new workdir "
            "with a lower learning rate, and for the paper's model with model.parametrisation='scaled'"
        )
    for key, value in metrics.items():
        if key.startswith("gradient_norm/") and value == 0:
            yield (
                f"{key.partition('/')[2]} got no gradient {{}}, so it cannot learn. Either the loss does not use it "
                "(check train.gamma, or leave it out with udke.freeze), or its activations have died: then "
                "start a new workdir with a lower learning rate"
            )
