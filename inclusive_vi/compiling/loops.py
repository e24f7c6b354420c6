"""Statements gathered into as few loops as their order allows, and written as C++."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from inclusive_vi.compiling.statements import Array, Place, Repeat, Statement

Loop = list[Statement]

# Nominal nanoseconds for one draw's element, beyond those of plain arithmetic.
_PLAIN, _VECTORISED, _BY_LANE = 0.15, 1.0, 20.0
_VECTORISED_CALLS = re.compile(
    r"\b(exp|log|log1p|expm1|softplus|sigmoid|tanh|(l|di|tri)gamma|erfcx?|log_ndtr|pick|put)\("
)
_CALLS_BY_LANE = re.compile(
    r"\b(erf|erfinv|ndtri|a?(sin|cos)h?|tan|atan[2h]?|exp2|hypot|fmod|pow|scaled_bessel|incomplete_gamma)[(<]"
)


def needed(statements: Sequence[Any], live: set[Array]) -> list[Any]:
    """Those on which the `live` arrays depend. Every array that they read joins that set."""
    kept = []
    for statement in reversed(statements):
        if isinstance(statement, Repeat):
            count = -1
            while count < len(live):  # a step may need what the step before it wrote
                count, body = len(live), needed(statement.statements, live)
            kept += [statement._replace(statements=body)] if body else []
        elif statement.target.array in live:
            live.update(place.array for place in statement.operands)
            kept.append(statement)
    return kept[::-1]


def nominal_seconds(statements: Sequence[Statement | Repeat]) -> float:
    """For one draw."""

    def per_element(statement: Statement) -> float:
        vectorised, by_lane = (
            len(calls.findall(statement.formula)) for calls in (_VECTORISED_CALLS, _CALLS_BY_LANE)
        )
        return _PLAIN * max(1, len(statement.operands) // 2) + _VECTORISED * vectorised + _BY_LANE * by_lane

    return sum(
        item.steps * nominal_seconds(item.statements)
        if isinstance(item, Repeat)
        else 1e-9 * math.prod(item.shape) * per_element(item)
        for item in statements
    )


def fuse(statements: list[Statement]) -> list[Loop]:
    """Each joins the first loop of its shape that it may, or else starts one as early as it can."""
    loops: list[Loop] = []
    uses: dict[Array, list[tuple[Loop, Place, bool]]] = defaultdict(list)
    for statement in statements:
        own = [(place, False) for place in statement.operands] + [(statement.target, True)]
        position = {id(loop): number for number, loop in enumerate(loops)}
        first = 0
        for place, writes in own:
            for loop, other, wrote in uses[place.array]:
                if (writes or wrote) and not place.apart_from(other):
                    # Within one loop, only the element at hand is ready.
                    in_step = not statement.shape or (place == other and place.one_to_one)
                    first = max(first, position[id(loop)] + (not in_step or loop[0].shape != statement.shape))
        joined = next((loop for loop in loops[first:] if loop[0].shape == statement.shape), None)
        if joined is None:
            loops.insert(first, joined := [])
        joined.append(statement)
        for place, writes in own:
            uses[place.array].append((joined, place, writes))
    return loops


class Writer:
    """`w` is the workspace, with a vector of draws for each element; `c` and `t` are the constants and tables.

    Attributes:
        calls: The lines that run every statement.
        used: The arrays that some statement reads or writes.
    """

    def __init__(self, statements: Sequence[Any], stored: Sequence[Array]) -> None:
        self.loops: list[Loop] = []
        self.calls, self.workspace = list(self._calls(statements, "0")), 0
        self.used = {
            place.array for loop in self.loops for item in loop for place in (*item.operands, item.target)
        }
        seen: dict[Array, set[tuple[int, Place]]] = {array: set() for array in stored}
        for number, loop in enumerate(self.loops):
            for place in (place for statement in loop for place in (*statement.operands, statement.target)):
                if place.array.kind == "varying":
                    seen.setdefault(place.array, set()).add((number, place))
        self.locals: dict[Array, str] = {}
        for array, uses in seen.items():
            if len(uses) == 1 and array not in stored and next(iter(uses))[1].one_to_one:
                self.locals[array] = f"v{len(self.locals)}"
            else:
                array.start, self.workspace = self.workspace, self.workspace + array.size

    def _calls(self, statements: Sequence[Any], step: str) -> Iterator[str]:
        for repeated, group in itertools.groupby(statements, lambda item: isinstance(item, Repeat)):
            if repeated:
                for steps, reverse, body in group:
                    yield f"for (long count = 0; count < {steps}; count++) {{"
                    yield from self._calls(body, f"{steps - 1} - count" if reverse else "count")
                    yield "}"
                continue
            for loop in fuse(list(group)):
                yield f"loop{len(self.loops)}(w, c, t, {step});"
                self.loops.append(loop)

    def source(self, for_lanes: Iterable[str]) -> str:
        """`run` takes the draws from `first` to `last`, and says whether an index was out of range."""
        lines = [line for number, loop in enumerate(self.loops) for line in self._function(number, loop)]
        lines.append(
            'extern "C" bool run(long first, long last, V* w, const double* c, const int* t, double** io) {'
        )
        return "\n".join(
            [
                *lines,
                "for (strayed = false; first < last; first += LANES) {",
                *for_lanes,
                "}",
                "return strayed;}\n",
            ]
        )

    def _function(self, number: int, loop: Loop) -> Iterator[str]:
        # Apart, since a compiler's time grows faster than the length of a function.
        yield f"APART void loop{number}(V* __restrict w, const double* __restrict c, const int* __restrict t,"
        yield "long step) {"
        yield from (
            f"for (long i{axis} = 0; i{axis} < {size}; i{axis}++)" for axis, size in enumerate(loop[0].shape)
        )
        yield "{"
        yield from dict.fromkeys(
            f"V {self.locals[item.target.array]};" for item in loop if item.target.array in self.locals
        )
        for statement in loop:
            value = statement.formula.format(*map(self._element, statement.operands))
            yield f"{value};" if statement.target.picked else f"{self._element(statement.target)} = {value};"
        yield "}}"

    def _element(self, place: Place) -> str:
        if place.array in self.locals:
            return self.locals[place.array]
        steps = "".join(f" + {stride} * i{axis}" for axis, stride in enumerate(place.strides) if stride)
        if place.table:
            return f"w[{place.array.start} + t[{place.table.start}{steps}]]"
        index = f"{place.array.start + place.offset}{steps}" + (
            f" + {place.pace} * step" if place.pace else ""
        )
        if place.picked:
            return f"{'w' if place.array.kind == 'varying' else 'c'} + {index}"
        return f"w[{index}]" if place.array.kind == "varying" else f"all(c[{index}])"
