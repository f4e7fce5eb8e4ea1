"""The values of a parameter at which the equations switch, or have the centre of a peak or of a step.

A window round one can be narrower than any sampling would show, so branches and portraits stop there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.bifurcations.branches.line import Line
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.caching import compiled_once
from epijax.kernels.graph.scalar_graph import Graph
from epijax.kernels.kernel import Kernel, iterate
from epijax.models.program import whole_program
from epijax.numerics.programs.switches import Switches

_MOST = 64  # switches on a line
_MOST_STEPS = 4000  # to the next one, of which a few dozen are usual
_PAST = 3e-5  # of the value: more than a difference quotient spans, since that must not reach across a jump
_BETWEEN = 0.4937  # of the way between two switches. A symmetry could put a threshold right in the middle.


class _Walk(NamedTuple):
    value: Array
    span: Array
    arrived: Array


def with_landmarks(line: Line) -> Line:
    """Just past each switch, and about halfway between two."""
    system, switches, value = line.point.system, [], line.low
    if not _switches_in(system, line.column):
        return line
    for _ in range(_MOST):
        walk = _kernel(system, line.column)(line.point.cells.p, value, line.high)
        if (value := float(walk.value[0])) >= line.high:
            break
        switches += [value] * bool(walk.arrived[0])
        value += _PAST / 100 * line.scale_at(value)
    at = np.array(switches)
    marks = np.unique(np.r_[at + _PAST * line.scale_at(at), at[:-1] + _BETWEEN * np.diff(at)])
    return line._replace(landmarks=tuple(marks[marks < line.high]), read_up_to=value)


@compiled_once
def _switches_in(system: System, column: int) -> Switches:
    """The parameter takes the place of the time, which then counts as a state."""
    program, before = whole_program(system.model), 1 + len(system.model.states)
    return Switches(Graph([program.inputs[before + column], *program.inputs], program.nodes, program.outputs), before)


@kernel_for("the switches in a parameter")
def _kernel(system: System, column: int) -> Kernel[_Walk]:
    def to_the_next(p: Array, value: Array, end: Array) -> _Walk:
        def step(walk: _Walk) -> _Walk:
            switch = _switches_in(system, column).next(walk.value, p, walk.span)
            length, is_cut = jnp.minimum(walk.span, switch.step), switch.step < walk.span
            span = jnp.where(is_cut, switch.next_span(walk.span, length), 2 * walk.span)
            return _Walk(walk.value + length, span, is_cut & switch.crossing)

        first = _Walk(value, (end - value) / 64, jnp.array(False))
        return iterate(_MOST_STEPS, step, first, until=lambda walk: walk.arrived | (walk.value >= end))

    return Kernel(to_the_next)
