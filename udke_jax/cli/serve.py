"""`udke serve`."""

import argparse
import contextlib
import functools
import math
import signal
import warnings

from udke_jax import errors
from udke_jax.cli.common import say, show_warning, use_compilation_cache
from udke_jax.plugins import run_parts


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--port", type=int, metavar="N", help="0 takes any free one (default: the first free one from 7860)")
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1, for this machine only)")
    add(
        "--model",
        action="append",
        help="a shipped name, an exported file or a workdir to offer; repeat it for more (default: the shipped models)",
    )
    add("--max-upload", type=float, default=100, metavar="MB", help="the largest file to accept (default: 100)")


def run(args: argparse.Namespace) -> int:
    if args.port is not None and not 0 <= args.port <= 65535:
        raise ValueError(f"--port is {args.port}, but must be from 0 to 65535")
    if not 0 < args.max_upload < math.inf:
        raise ValueError(f"--max-upload is {args.max_upload:g}, but must be a positive number of megabytes")
    server = errors.require("udke_jax.page.server", "page")
    setup = server.Setup(args.model or [], args.parts, functools.partial(_prepare_worker, args.parts, args.debug))
    # A kill or a closed terminal then ends it as Ctrl+C does, which deletes the uploads.
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    with server.listen(args.host, args.port) as listener, contextlib.suppress(KeyboardInterrupt):
        server.serve(listener, setup, args.max_upload, say)
    return 0


def _prepare_worker(parts: list[str], debug: bool) -> None:
    """The worker is a new process, which has nothing of what the command has set up."""
    errors.debugging = debug
    warnings.showwarning = show_warning  # type: ignore[assignment]
    use_compilation_cache()
    run_parts(parts)
