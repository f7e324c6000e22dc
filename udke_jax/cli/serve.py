"""`udke serve`."""

import argparse
import contextlib
import math
import signal

from udke_jax.choices import DEBLUR_MODEL
from udke_jax.cli.common import say, use_compilation_cache

AUTOMATIC = "automatic"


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
    use_compilation_cache()
    from udke_jax.model.store import load_model, shipped_names
    from udke_jax.page import server
    from udke_jax.page.security import is_loopback
    from udke_jax.page.server import listen
    from udke_jax.page.settings import ServedModels

    models = {name: load_model(name) for name in args.model or shipped_names() if args.model or name != DEBLUR_MODEL}
    served = ServedModels(models if args.model else {AUTOMATIC: None, **models}, args.parts)
    with listen(args.host, args.port) as listener:
        host, port = listener.getsockname()[:2]
        if not is_loopback(host):
            say(f"warning: anyone who can reach {host} can use this page; it has no password and no encryption")
        address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        # A kill or a closed terminal then ends it as Ctrl+C does, which deletes the uploads.
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
        with contextlib.suppress(KeyboardInterrupt):
            message = f"Serving on {address} (Ctrl+C stops it)"
            server.serve(listener, served, args.max_upload, lambda: print(message, flush=True))
    return 0
