"""Reading the TPU compiler's estimates out of a compiled program's text."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*)$", re.MULTILINE)
_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


class Operation(NamedTuple):
    source: str  # JAX's name stack.
    kind: str
    shape: str
    runs: int
    cycles: int | None  # Of all runs. None where the compiler gives no estimate.


def operations(text: str) -> list[Operation]:
    """A loop counts as often as it runs, or once if that depends on the data. A branch counts as its costliest."""
    found = _COMPUTATION.findall(text)
    bodies = {name: _INSTRUCTION.findall(body) for _, name, body in found}

    def walk(name: str, runs: int, caller: str) -> Iterator[Operation]:
        sources = _sources(bodies[name])
        for result, shape, kind, rest in bodies[name]:
            source = sources.get(result, caller)
            if kind == "while":
                trips = _trips(bodies[_field("condition=%", rest)])
                yield from walk(_field("body=%", rest), runs * trips, source)
            elif kind == "call":
                yield from walk(_field("to_apply=%", rest), runs, source)
            elif kind == "conditional":
                branches = re.findall(r"%([\w.\-]+)", re.split("branch_computations=|true_computation=", rest)[1])
                yield from max((list(walk(branch, runs, source)) for branch in branches), key=total)
            elif kind not in _BOOKKEEPING:
                cycles = _field('"estimated_cycles":"', rest)
                kind = _field('custom_call_target="', rest) or kind
                yield Operation(
                    source, kind, re.sub(r"\{.*?\}", "", shape), runs, runs * int(cycles) if cycles else None
                )

    return list(walk(next(name for entry, name, _ in found if entry), 1, ""))


def total(some: list[Operation]) -> int:
    return sum(operation.cycles or 0 for operation in some)


def by_part(some: list[Operation], parts: Mapping[str, str]) -> dict[str, list[Operation]]:
    """Each goes to the first part whose text is in its source."""
    groups = defaultdict(list)
    for operation in some:
        groups[next((part for part, text in parts.items() if text in operation.source), "other")].append(operation)
    return groups


def _field(start: str, line: str) -> str:
    return match[1] if (match := re.search(re.escape(start) + r"([\w.\-]+)", line)) else ""


def _trips(condition: list[tuple[str, ...]]) -> int:
    """JAX's scans count from 0 up to a constant."""
    work = [(kind, rest) for _, _, kind, rest in condition if kind not in _BOOKKEEPING]
    bounds = [rest.partition(")")[0] for _, _, kind, rest in condition if kind == "constant"]
    counted = len(work) == len(bounds) == 1 and "direction=LT" in work[0][1] and bounds[0].isdecimal()
    return int(bounds[0]) if counted else 1


def _sources(body: list[tuple[str, ...]]) -> dict[str, str]:
    """The compiler's own copies have no source, and are charged to the operation that needs them."""
    sources: dict[str, str] = {}
    for result, _, kind, rest in reversed(body):
        if kind not in _BOOKKEEPING and (own := re.search(r'op_name="([^"]*)"', rest)):
            sources[result] = own[1]
        if result in sources:
            sources |= dict.fromkeys(re.findall(r"%([\w.\-]+)", rest.partition(")")[0]), sources[result])
    return sources
