"""The process that restores pictures.

It is a process because compiled code can be stopped only by a kill, and because a run that exhausts the memory must not
end the server. It stays alive between runs, with its models and compiled programs. The standard library's pools can
neither report progress nor kill one task.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from udke_jax.errors import BAD_INPUT, explain
from udke_jax.page import Message, Order

_DIED = "the work ended unexpectedly. It may have run out of memory; any other cause is in the server's terminal"


class Setup(NamedTuple):
    """What the server was started with."""

    models: Sequence[str]  # If there are none, the shipped ones are offered.
    parts: Sequence[str]
    prepare: Callable[[], object]  # Each new process calls this first.


class Worker:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_main, args=(theirs, self.setup))
        with theirs:
            self.process.start()

    def wait_for_models(self) -> dict[str, int | None]:
        """The scale of each model on offer. Call it once, before any order."""
        self.pipe.poll(None)
        message = next(self.messages())
        if "error" in message:
            raise ValueError(message["error"])
        return message["models"]

    def send(self, order: Order) -> None:
        if not self.process.is_alive():
            self.restart()
        with contextlib.suppress(OSError):  # `messages` reports a death.
            self.pipe.send(order)

    def messages(self) -> Iterator[Message]:
        """Those that have arrived."""
        try:
            while self.pipe.poll():
                yield self.pipe.recv()
        except (EOFError, OSError):
            self.close()
            yield {"step": "failed", "error": _DIED}

    def restart(self) -> None:
        self.close()
        self._start()

    def close(self) -> None:
        self.process.kill()
        self.process.join()


def _main(pipe: Connection, setup: Setup) -> None:
    """A fault of ours ends the process with its traceback, and the next order starts another."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends Ctrl+C here too.
    threading.Thread(target=_end_with_server, daemon=True).start()
    from udke_jax.page import restore

    try:
        setup.prepare()
        models = restore.load_models(setup.models)
    except BAD_INPUT as error:
        pipe.send({"step": "failed", "error": explain(error)})
        return
    pipe.send({"models": {name: model and model.config.scale for name, model in models.items()}})

    def report(**message: Any) -> None:
        if not order.folder.exists():
            raise CancelledError
        pipe.send(message)

    with contextlib.suppress(EOFError):
        while True:
            order = pipe.recv()
            try:
                pipe.send({"step": "done", "result": restore.restore(order, models, setup.parts, report)})
            except CancelledError:
                pipe.send({"step": "cancelled"})
            except BAD_INPUT as error:
                pipe.send({"step": "failed", "error": restore.in_page_words(explain(error))})


def _end_with_server() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)
