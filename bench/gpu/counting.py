"""What an optimized XLA program launches and moves. These are counts, not timings.

A kernel moves each operand and each result once, whatever the caches hold. An operand of which it
only takes slices or rows counts as those, and an array that it updates in place as the update. A
loop counts once for each iteration, and a branch as its costliest side. The host waits for the
device at every branch, and at every iteration of a loop whose length XLA does not know; such a loop
counts as one iteration. A call into a library, such as cuSOLVER, counts as one launch. Operations
are those on single elements, outside matrix products and libraries.
"""

import math
import re
from typing import NamedTuple

# These launch nothing.
_BOOKKEEPING = {
    "add-dependency",
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_REARRANGING = {*_PARTIAL_READS, "broadcast", "concatenate", "iota", "pad", "transpose"}
# Inside a fusion, any other operation needs one element of an operand for each of its own.
_WHOLE_READS = {
    "convolution",
    "custom-call",
    "dot",
    "fusion",
    "reduce",
    "reduce-window",
    "scatter",
    "sort",
    "tuple",
}

_HEADING = re.compile(r"(ENTRY )?%(\S+) \(.*\{")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z0-9-]*)\(([^)]*)\)(.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self):
        """For each result, its elements and the bytes of one."""
        return [
            (math.prod(map(int, re.findall(r"\d+", lengths))), math.ceil(int(bits or 8) / 8))
            for _, bits, lengths in _ARRAY.findall(self.shape)
        ]

    @property
    def elements(self):
        return sum(elements for elements, _ in self.arrays)

    @property
    def size(self):
        return sum(elements * width for elements, width in self.arrays)

    def attribute(self, pattern):
        found = re.search(pattern, self.attributes)
        return found and found[1]


class Event(NamedTuple):
    """A launch or a wait, and how often it happens."""

    instruction: Instruction
    times: float = 1
    moved: int = 0  # bytes, each time
    operations: float = 0  # each time
    waits: bool = False


class Program:
    """The text of a compiled program, as `Compiled.as_text()` gives it."""

    def __init__(self, text):
        self.computations, body = {}, None
        for line in text.splitlines():
            if heading := _HEADING.fullmatch(line):
                body = self.computations[heading[2]] = {}
                if heading[1]:
                    self.entry = heading[2]
            elif line == "}":
                body = None
            elif body is not None:
                if not (parts := _INSTRUCTION.fullmatch(line)):
                    raise ValueError(f"Cannot read this line of the program: {line}")
                name, shape, operation, operands, attributes = parts.groups()
                operands = re.findall(r"%([^\s,]+)", operands)
                body[name] = Instruction(name, shape, operation, operands, attributes)

    def largest_constant(self):
        """In bytes."""
        everything = (i for body in self.computations.values() for i in body.values())
        return max((i.size for i in everything if i.operation == "constant"), default=0)

    def events(self, computation=None):
        """All that one run of a computation does; by default, of the whole program."""
        body, events = self.computations[computation or self.entry], []
        for instruction in body.values():
            if instruction.operation == "while":
                events += self._loop(instruction)
            elif instruction.operation == "conditional":
                events += self._branch(instruction)
            elif instruction.operation == "call":
                events += self.events(instruction.attribute(r"to_apply=%([^\s,]+)"))
            elif instruction.operation not in _BOOKKEEPING:
                events.append(self._launch(instruction, body))
        return events

    def _branch(self, branch):
        named = re.findall(r"%([^\s,}]+)", branch.attributes)
        sides = [self.events(name) for name in named if name in self.computations]
        return [Event(branch, waits=True), *max(sides, key=moved)]

    def _loop(self, loop):
        body = self.events(loop.attribute(r"body=%([^\s,]+)"))
        if iterations := loop.attribute(r'"known_trip_count":\{"n":"(\d+)"'):
            return repeated(body, int(iterations))
        test = self.events(loop.attribute(r"condition=%([^\s,]+)"))
        return [*test, Event(loop, waits=True), *body]

    def _launch(self, kernel, body):
        if kernel.operation != "fusion":
            read = sum(body[name].size for name in set(kernel.operands))
            return Event(kernel, moved=read + kernel.size)
        inner = self.computations[kernel.attribute(r"calls=%([^\s,]+)")]
        needed = _elements_needed(inner)
        operands = [i for i in inner.values() if i.operation == "parameter"]
        read = sum(i.size * needed[i.name] // max(i.elements, 1) for i in operands)
        updates = [i for i in inner.values() if _updates_in_place(i, inner)]
        written = kernel.size - sum(i.size - inner[i.operands[1]].size for i in updates)
        tiled = kernel.attribute(r"kind=(\w+)") == "kCustom"
        return Event(kernel, moved=read + written, operations=_operations(inner, tiled))


def _updates_in_place(instruction, fusion):
    if instruction.operation != "dynamic-update-slice":
        return False
    array = fusion[instruction.operands[0]]
    while array.operation == "bitcast":
        array = fusion[array.operands[0]]
    users = [i.operation for i in fusion.values() if instruction.name in i.operands]
    return array.operation == "parameter" and set(users) <= {"bitcast", "tuple"}


def _elements_needed(fusion):
    """How much of each value a fusion computes or loads, working back from its results."""
    # For each value, the slices, gathers and results that draw on it, and how many elements each.
    draws, needed = {}, {}
    for instruction in reversed(fusion.values()):
        name, operation = instruction.name, instruction.operation
        passed = draws.get(name, {name: instruction.elements})
        needed[name] = min(sum(passed.values()), instruction.elements)
        if operation in _PARTIAL_READS:
            passed = {name: needed[name]}
        for place, operand in enumerate(instruction.operands):
            wanted = draws.setdefault(operand, {})
            if operation in _WHOLE_READS or (place and operation in _PARTIAL_READS):
                wanted[operand] = fusion[operand].elements
            elif place or not _updates_in_place(instruction, fusion):
                wanted.update(passed)
    return needed


def _operations(fusion, tiled):
    """The arithmetic of a fusion in which each element of a result works out all that it needs.

    So a value that is broadcast counts once for each use. Compilers hoist some of that out of
    loops, which makes this a ceiling; but it shows a kernel that saves bytes by repeating work.
    A tiled fusion, which Triton compiles, works each value out once.
    """
    # For each value, the ways in which it is indexed, and how often in each.
    uses, total = {}, 0
    for instruction in reversed(fusion.values()):
        if instruction.operation == "tuple":
            continue
        name, elements = instruction.name, instruction.arrays[0][0]
        if _updates_in_place(instruction, fusion):
            elements = fusion[instruction.operands[1]].elements
        passed = {elements: elements} if tiled or name not in uses else uses[name]
        times = sum(passed.values())
        for operand in map(fusion.get, instruction.operands):
            if instruction.operation in ("reduce", "concatenate"):
                passed = {name: times * operand.elements / max(elements, 1)}
                total += passed[name] if instruction.operation == "reduce" else 0
            elif instruction.operation in _REARRANGING:
                passed = {name: times}
            uses.setdefault(operand.name, {}).update(passed)
        if instruction.operation not in _BOOKKEEPING | _REARRANGING | _WHOLE_READS:
            total += times
    return total


def repeated(events, times):
    return [event._replace(times=event.times * times) for event in events]


def launches(events):
    return sum(event.times for event in events if not event.waits)


def moved(events):
    return sum(event.times * event.moved for event in events)


def operations(events):
    return sum(event.times * event.operations for event in events)


def waits(events):
    return sum(event.times for event in events if event.waits)


def libraries(events):
    """The names of the library routines that are called."""
    names = (event.instruction.attribute(r'custom_call_target="(.*?)"') for event in events)
    return sorted(set(filter(None, names)))
