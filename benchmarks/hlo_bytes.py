"""The bytes that a compiled program reads and writes, counted from its text.

`cost_analysis()` returns nothing for a card that is not here, and leaves out custom calls. This
follows its rules: a kernel reads each operand once, or only what it slices or gathers from it, and
writes each result once. Beyond them, a custom call such as cuBLAS counts like any kernel, a loop
counts for each turn, and a scatter in place counts no more than it updates.
"""

import math
import re
from typing import NamedTuple

RADIX_PASSES = 8  # over 64-bit keys, a byte at a time

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_SLICING = {"slice", "dynamic-slice", "gather"}
_LINE = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")


class Operation(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of its results."""
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return [
            int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
            for bits, sides in arrays
        ]

    def called(self, role: str) -> str:
        return re.findall(rf"\b{role}=%([\w.-]+)", self.attributes)[0]


Computation = dict[str, Operation]  # in order, so the last is the root


class Module:
    """A compiled program. A loop whose turns the compiler does not know counts for one."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self.computations[header[2]] = {}
                if header[1]:
                    self.entry = current
            elif found := _LINE.match(line):
                name, shape, kind, operands, attributes = found.groups("")
                named = [operands] if kind == "parameter" else re.findall(r"%([\w.-]+)", operands)
                current[name] = Operation(name, shape, kind, named, attributes)
            elif line.startswith("  ") and " = " in line:
                raise ValueError(f"This operation would go uncounted: {line:.200}")

    def kernels(self, computation: Computation | None = None) -> list[tuple[Operation, int]]:
        """Each operation that moves data, with its bytes."""
        computation = computation or self.entry
        found = []
        for operation in computation.values():
            if operation.kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', operation.attributes)
                turns = int(known[1]) if known else 1
                for role in ("condition", "body"):
                    inner = self.kernels(self.computations[operation.called(role)])
                    found += [(kernel, turns * size) for kernel, size in inner]
            elif operation.kind == "call":
                found += self.kernels(self.computations[operation.called("to_apply")])
            elif operation.kind == "conditional":
                raise ValueError("The text does not say which branch of a conditional runs.")
            elif operation.kind == "fusion":
                inside = self.computations[operation.called("calls")]
                found.append((operation, _read(inside) + _written(inside)))
            elif operation.kind not in _FREE:
                found.append((operation, _unfused(operation, computation)))
        return found

    def accessed(self) -> int:
        """All the bytes. A sort reads and writes its array once."""
        return sum(size for _, size in self.kernels())

    def further_passes(self) -> int:
        """What radix sorts would add to `accessed`, which is a model and not the compiler's.

        XLA sorts floats in NumPy's order as pairs: an integer key, and the float beside it.
        """
        return sum(
            size * (RADIX_PASSES * (2 if kernel.shape.startswith("f") else 1) - 1)
            for kernel, size in self.kernels()
            if kernel.kind == "sort" or self._wraps_a_sort(kernel)
        )

    def _wraps_a_sort(self, kernel: Operation) -> bool:
        inside = self.computations[kernel.called("calls")] if kernel.kind == "fusion" else {}
        return any(operation.kind == "sort" for operation in inside.values())


def _unfused(operation: Operation, computation: Computation) -> int:
    operands = [computation[name].size for name in operation.operands]
    if operation.kind == "custom-call":  # its later results are its workspace
        return sum(operands) + operation.sizes[0]
    if operation.kind in _SLICING:
        return 2 * operation.size + sum(operands[1:])
    if updated := _updated(operation, computation):
        return updated + sum(operands[1:])
    return sum(operands) + operation.size


def _updated(operation: Operation, computation: Computation) -> int:
    """The bytes that an update in place writes; 0 for any other operation."""
    place = {"dynamic-update-slice": 1, "scatter": 2}.get(operation.kind)
    return min(operation.size, computation[operation.operands[place]].size) if place else 0


def _read(fusion: Computation) -> int:
    return sum(_used(each, fusion) for each in fusion.values() if each.kind == "parameter")


def _used(array: Operation, fusion: Computation) -> int:
    """How many of the bytes of `array` a fusion reads."""
    total = 0
    for user in (each for each in fusion.values() if array.name in each.operands):
        kind = user.kind if user.operands[0] == array.name else None
        if kind == "bitcast":
            total += _used(user, fusion)
        elif kind in _SLICING:
            total += user.size
        elif kind == "scatter":
            total += _updated(user, fusion)
        elif kind != "dynamic-update-slice":
            return array.size
    return min(total, array.size)


def _written(fusion: Computation) -> int:
    *_, root = fusion.values()
    results = [fusion[name] for name in root.operands] if root.kind == "tuple" else [root]
    results = [fusion[r.operands[0]] if r.kind == "bitcast" else r for r in results]
    return sum(_updated(result, fusion) or result.size for result in results)
