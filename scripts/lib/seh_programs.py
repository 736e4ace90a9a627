"""Prints a program of random __try blocks, which checks itself against a model. Usage: SEED COUNT

Each function notes its locals and exception codes as it goes. The model runs the same functions by
Windows' rules, and predicts those notes. The text is both C and C++.
"""

import random
import sys
from dataclasses import dataclass, field

LOCALS = 4
MASK = 2**32 - 1
VIOLATION = 0xC0000005
ILLEGAL = 0xC000001D


@dataclass
class Step:
    """A statement. A `try` has a body, the steps of its filter, a verdict and a handler."""

    kind: str
    local: int = 0
    value: int = 0
    body: list["Step"] = field(default_factory=list)
    filter: list["Step"] = field(default_factory=list)
    handler: list["Step"] = field(default_factory=list)


@dataclass(frozen=True)
class Place:
    """What a statement may do where it stands."""

    depth: int
    function: int
    exits: tuple[str, ...] = ("return",)
    has_code: bool = False


def make_steps(rng: random.Random, place: Place) -> list[Step]:
    return [make_step(rng, place) for _ in range(rng.randint(1, 4))]


def make_step(rng: random.Random, place: Place) -> Step:
    kinds = ["set"] * 4 + ["note", "array", "read", "write", "raise", "illegal", "touch"]
    kinds += ["code"] * 2 * place.has_code + ["call"] * (place.function > 0)
    kinds += ["try"] * 6 * (place.depth < 3) + ["loop"] * (place.depth < 3) + [rng.choice(place.exits)]
    step = Step(rng.choice(kinds), rng.randrange(LOCALS), rng.randrange(1, 1000))

    def inside(exits: tuple[str, ...] = (), has_code: bool = False) -> Place:
        return Place(place.depth + 1, place.function, place.exits + exits, place.has_code or has_code)

    if step.kind == "call":
        step.value = rng.randrange(max(0, place.function - 3), place.function)
    elif step.kind == "loop":
        step.body = make_steps(rng, inside(("break", "continue")))
    elif step.kind == "try":
        step.body = make_steps(rng, inside(("__leave",)))
        in_filter = ["set", "note", "code", "scribble", "catcher"] * 3 + ["read"]
        step.filter = [Step(rng.choice(in_filter), rng.randrange(LOCALS), rng.randrange(99)) for _ in range(rng.randrange(4))]
        step.value = rng.choice([0, 1, 1])
        step.handler = make_steps(rng, inside(has_code=True)) + [Step("catcher"), Step("code")] * rng.randrange(2)
    return step


def expression(step: Step) -> str:
    local, other = f"v{step.local}", f"v{(step.local + 1) % LOCALS}"
    return {
        "set": f"{local} = {local} * 3 + {other} + {step.value}",
        "note": f"note({local})",
        "code": "note(GetExceptionCode())",
        "read": f"{local} += *nowhere",
        "write": f"*nowhere = {local}",
        "raise": f"RaiseException({step.value}, 0, 0, NULL)",
        "illegal": "ILLEGAL()",
        "touch": "sink = *closed_page()",
        "call": f"{local} = f{step.value}({other})",
        "scribble": f"SCRIBBLE({step.value})",
        "catcher": "catch_many(12)",
    }[step.kind]


def text(steps: list[Step], loops: int = 0) -> str:
    lines = []
    for step in steps:
        if step.kind == "try":
            parts = [expression(part) for part in step.filter] + [f"verdict(GetExceptionInformation(), {step.value})"]
            lines.append(f"__try {text(step.body, loops)} __except ({', '.join(parts)}) {text(step.handler, loops)}")
        elif step.kind == "loop":
            lines.append(f"for (int i{loops} = 0; i{loops} < 2; i{loops}++) {text(step.body, loops + 1)}")
        elif step.kind == "array":
            lines.append(f"{{ unsigned own[40]; fill(own, v{step.local}); own[0] += *closed_page(); note(sum(own)); }}")
        elif step.kind in ("return", "break", "continue", "__leave"):
            lines.append(f"if (v{step.local} & 1) {step.kind}{' v0' * (step.kind == 'return')};")
        else:
            lines.append(expression(step) + ";")
    return "{\n" + "\n".join(lines) + "\n}"


class Exit(Exception):
    """A statement that leaves its block."""


class Unwind(Exception):
    """It goes to the handler of one block."""


@dataclass
class Block:
    step: Step
    variables: list[int]


class Model:
    def __init__(self, functions: list[list[Step]]) -> None:
        self.functions = functions
        self.notes: list[int] = []

    def dispatch(self, blocks: list[Block], code: int, is_closed_page: bool = False) -> None:
        """The filters run before anything is unwound. A fault in one goes to the blocks around it."""
        for index in reversed(range(len(blocks))):
            block = blocks[index]
            self.run(block.step.filter, block.variables, blocks[:index], code)
            if is_closed_page:
                return
            if block.step.value:
                raise Unwind(block, code)

    def call(self, function: int, argument: int, blocks: list[Block]) -> int:
        variables = [(argument + index) & MASK for index in range(LOCALS)]
        try:
            self.run(self.functions[function], variables, blocks, 0)
        except Exit:
            return variables[0]
        self.notes += variables
        return variables[1]

    def run_try(self, step: Step, variables: list[int], blocks: list[Block], code: int) -> None:
        block = Block(step, variables)
        try:
            self.run(step.body, variables, blocks + [block], code)
        except Exit as leaving:
            if leaving.args[0] != "__leave":
                raise
        except Unwind as unwinding:
            if unwinding.args[0] is not block:
                raise
            self.run(step.handler, variables, blocks, unwinding.args[1])

    def run_loop(self, step: Step, variables: list[int], blocks: list[Block], code: int) -> None:
        for _ in range(2):
            try:
                self.run(step.body, variables, blocks, code)
            except Exit as leaving:
                if leaving.args[0] == "break":
                    return
                if leaving.args[0] != "continue":
                    raise

    def run(self, steps: list[Step], variables: list[int], blocks: list[Block], code: int) -> None:
        for step in steps:
            own, other = variables[step.local], variables[(step.local + 1) % LOCALS]
            match step.kind:
                case "set":
                    variables[step.local] = (own * 3 + other + step.value) & MASK
                case "note":
                    self.notes.append(own)
                case "code":
                    self.notes.append(code)
                case "read" | "write":
                    self.dispatch(blocks, VIOLATION)
                case "raise":
                    self.dispatch(blocks, step.value)
                case "illegal":
                    self.dispatch(blocks, ILLEGAL)
                case "touch":
                    self.dispatch(blocks, VIOLATION, is_closed_page=True)
                case "array":
                    self.dispatch(blocks, VIOLATION, is_closed_page=True)
                    self.notes.append(own * 40 & MASK)
                case "call":
                    variables[step.local] = self.call(step.value, other, blocks)
                case "try":
                    self.run_try(step, variables, blocks, code)
                case "loop":
                    self.run_loop(step, variables, blocks, code)
                case "return" | "break" | "continue" | "__leave" if own & 1:
                    raise Exit(step.kind)

    def predict(self, function: int) -> list[int]:
        self.notes = []
        try:
            result = self.call(function, function, [Block(Step("try", value=1), [])])
        except Unwind as unwinding:
            result = unwinding.args[1]
        return self.notes + [result]


def main(seed: int, count: int) -> None:
    rng = random.Random(seed)
    functions = [make_steps(rng, Place(0, index)) for index in range(count)]
    print('#include "seh_harness.h"')
    for index, steps in enumerate(functions):
        starts = ", ".join(f"v{local} = first + {local}" for local in range(LOCALS))
        ends = ", ".join(f"note(v{local})" for local in range(LOCALS))
        print(f"static unsigned f{index}(unsigned first) {{\nunsigned {starts};\n{text(steps)}\n{ends};\nreturn v1;\n}}")
    print("int main(void) {")
    for index in range(count):
        notes = Model(functions).predict(index)
        print(f"static const unsigned notes{index}[] = {{{', '.join(f'{note}u' for note in notes)}}};")
        print(f"check(f{index}, {index}, notes{index}, {len(notes)});")
    print("return failures;\n}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
