"""The handlers for whole matrices: loops of any size, in which each lane has a matrix of its own."""

from functools import cache

from epijax.kernels.native.vectors import DOUBLE, Lanes
from epijax.kernels.tape.handlers import Handler

TILE = 4, 3  # With the factors of one term, its sums fill sixteen registers.
_PARTIAL_SUMS = 4  # so that an addition need not wait for the last


@cache
def tile_product(lanes: Lanes) -> str:
    """A row has two packed panels: some rows of the left matrix and some columns of the right, term by term."""
    code, (height, width) = Handler(lanes), TILE
    with code.each_row(2, height * width) as (row, results):
        panels, sums = [code.operand(row, side) for side in range(2)], [code.constant(0, DOUBLE)] * (height * width)
        with code.counting(0, code.sizes[0], sums) as term:
            left, right = (code.at(panel, code.integer("mul", term, n)) for panel, n in zip(panels, TILE, strict=True))
            factors = [code.load(right, j) for j in range(width)]
            for i in range(height):
                factor = code.load(left, i)
                for j in range(width):
                    sums[i * width + j] = sums[i * width + j].plus_product(factor, factors[j])
        for index, total in enumerate(sums):
            code.store(total, results, index)
    return code.assembly()


@cache
def substitution(lanes: Lanes) -> str:
    """A row has a packed lower triangle, and then the entries of one right-hand side."""
    code = Handler(lanes)
    size = code.sizes[0]
    with code.each_row(code.integer("add", size, 1), size) as (row, unknowns), code.counting(0, size) as i:
        count = code.integer("add", i, 1)
        entries = code.at(code.operand(row, 0), code.integer("lshr", code.integer("mul", i, count), 1))
        sums = [code.constant(0, DOUBLE)] * _PARTIAL_SUMS
        with code.counting(0, i, sums) as k:
            sums[:] = [*sums[1:], sums[0].plus_product(code.load(entries, k), code.load(unknowns, k))]
        rest = code.load(code.operand(row, count), 0) - sum(sums[1:], sums[0])
        code.store(rest * (rest.like(1) / code.load(entries, i)), unknowns, i)
    return code.assembly()


@cache
def elimination(lanes: Lanes, widest: int, *, pivot: bool) -> str:
    """The table has a matrix by rows. What is zero in all lanes is skipped, so a sparse one costs far less than n^3."""
    code = Handler(lanes)
    height, width = code.sizes
    # The columns in which the pivot's row is not zero. A GPU must know the size of its stack beforehand.
    columns, found = code.instruction(f"alloca [{widest} x i64]"), code.instruction("alloca i64")
    code.gather(code.integer("mul", height, width))
    with code.counting(0, height) as k:
        top, after = code.at(code.results, code.integer("mul", k, width)), code.integer("add", k, 1)
        if pivot:
            _bring_up_largest(code, k, after)
        code.lines.append(f"store i64 0, ptr {found}")
        with code.counting(after, width) as j:
            count = code.instruction(f"load i64, ptr {found}")
            code.lines.append(f"store i64 {j}, ptr {code.at(columns, count, 'i64')}")
            more = code.instruction(f"zext i1 {code.any_lane(code.load(top, j).compared('ne', 0))} to i64")
            code.lines.append(f"store i64 {code.integer('add', count, more)}, ptr {found}")
        count, inverse = code.instruction(f"load i64, ptr {found}"), code.constant(1, DOUBLE) / code.load(top, k)
        with code.counting(after, height) as i:
            row = code.at(code.results, code.integer("mul", i, width))
            with code.if_any((entry := code.load(row, k)).compared("ne", 0)):
                code.store(multiplier := entry * inverse, row, k)
                negative = -multiplier
                with code.counting(0, count) as place:
                    j = code.instruction(f"load i64, ptr {code.at(columns, place, 'i64')}")
                    code.store(code.load(row, j).plus_product(negative, code.load(top, j)), row, j)
    return code.assembly()


def _bring_up_largest(code: Handler, k: str, after: str) -> None:
    """Swaps row `k`, in each lane, with the one below whose entry in that column is the largest."""
    height, width = code.sizes
    top, column, zero = (
        code.at(code.results, code.integer("mul", k, width)),
        code.at(code.results, k),
        code.constant(0, DOUBLE),
    )
    search = [abs(code.load(top, k)), zero, zero]  # the largest entry, its distance below `k`, and the present one
    with code.counting(after, height, search) as i:
        size, distance = abs(code.load(column, code.integer("mul", i, width))), search[2] + 1
        larger = size > search[0]
        search[:] = [larger.choose(size, search[0]), larger.choose(distance, search[1]), distance]
    with code.if_any(search[1] > 0), code.counting(after, height, passed := [zero]) as i:
        passed[0] += 1
        with code.if_any(chosen := search[1].compared("eq", passed[0])), code.counting(0, width) as j:
            row = code.at(code.results, code.integer("mul", i, width))
            upper, lower = code.load(top, j), code.load(row, j)
            code.store(chosen.choose(lower, upper), top, j)
            code.store(chosen.choose(upper, lower), row, j)
