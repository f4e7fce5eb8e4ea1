"""The peers of `scaling.py`. Each gives a function from parameters, starts and a horizon to the final states."""

import timeit

import numpy as np

RTOL, ATOL = 1e-6, 1e-12
SMALL_CHANGE = 1e-2  # that its slope would make over the whole horizon, below which Numba stops an orbit


def lsoda(case):
    """`odeint` keeps its loop in Fortran. It gets the right-hand side on scalars or on arrays, whichever is quicker."""
    from scipy.integrate import odeint

    scalars_fn, y = case.workload().rhs, np.array(list(case.start.values()))
    on_arrays = case.arrays_fn and _seconds(case.arrays_fn, np, y, case.params) < _seconds(
        scalars_fn, y.tolist(), list(case.params.values())
    )

    def solve(p, start, horizon):
        named = dict(zip(case.params, p, strict=True))
        slope = (lambda y, t: case.arrays_fn(np, y, named)) if on_arrays else lambda y, t: scalars_fn(y.tolist(), p)
        return odeint(slope, start, [0, horizon], rtol=RTOL, atol=ATOL, mxstep=10**7)[-1]

    return _in_a_loop(solve)


def _seconds(fn, *arguments):
    return min(timeit.repeat(lambda: np.asarray(fn(*arguments)), number=100))


def roadrunner(case):
    """CVODE, on equations that LLVM has compiled."""
    from roadrunner import RoadRunner

    runner = RoadRunner(_sbml(case))
    integrator, model = runner.integrator, runner.model
    integrator.relative_tolerance, integrator.absolute_tolerance, integrator.maximum_num_steps = RTOL, ATOL, 10**7
    ids = list(model.getGlobalParameterIds())
    indices = np.array([ids.index(name) for name in (*case.start, *case.params)], np.int32)

    def solve(p, start, horizon):
        model.setGlobalParameterValues(indices, np.r_[start, p])
        runner.oneStep(0, horizon, True)
        return model.getGlobalParameterValues(indices[: len(start)])

    return _in_a_loop(solve)


def _sbml(case):
    import libsbml

    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    helpers = {left: 0 for left, _ in case.lines() if "'" not in left}
    for name, value in (case.start | case.params | helpers).items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(float(value)), parameter.setConstant(name in case.params)
    for left, right in case.lines():
        rule = model.createRateRule() if "'" in left else model.createAssignmentRule()
        rule.setVariable(left.rstrip("'")), rule.setMath(libsbml.parseL3Formula(right))
    return libsbml.writeSBMLToString(document)


def _in_a_loop(solve):
    return lambda params, starts, horizon: np.array(
        [solve(p, start, horizon) for p, start in zip(params.tolist(), starts, strict=True)]
    )


def numba(case):
    """It has threads of its own, and stops an orbit early once its slope is small."""
    from numba_peer import build

    run_all = build(case.workload())
    return lambda params, starts, horizon: run_all(params, starts, horizon, SMALL_CHANGE / horizon)[0]
