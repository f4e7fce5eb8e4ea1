"""The Numba baseline: scalar Dormand-Prince in registers, on the cores, or with a GPU's thread for each run."""

import math

import numba
import numpy as np

RTOL, ATOL = 1e-6, 1e-9

BATCH = 8  # cells, whose results fill a cache line
BLOCK = 128  # threads of a GPU


def _tuple_tools(inline, size, count):
    """Numba keeps a tuple in registers, but has no arithmetic on tuples of any length. So it is written out."""

    def written_out(arguments, entry, length):
        return inline(eval(f"lambda {arguments}: ({''.join(entry.format(i) + ', ' for i in range(length))})"))

    return (
        written_out("y, h, k", "y[{0}] + h * k[{0}]", size),
        written_out("row", "row[{0}]", size),
        written_out("row", "row[{0}]", count),
    )


def _solver(inline, workload):
    """The function that follows one orbit, and those that make its arguments from rows."""
    size = len(workload.start)
    f, (add, as_state, as_params) = inline(workload.rhs), _tuple_tools(inline, size, len(workload.params))

    @inline
    def run(y, p, horizon, small_slope):
        t, h, steps, k1, previous = 0.0, 0.01, 0, f(y, p), np.float32(1.0)
        while t < horizon:
            k2 = f(add(y, h / 5, k1), p)
            k3 = f(add(add(y, h * (3 / 40), k1), h * (9 / 40), k2), p)
            k4 = f(add(add(add(y, h * (44 / 45), k1), h * (-56 / 15), k2), h * (32 / 9), k3), p)
            part = add(add(y, h * (19372 / 6561), k1), h * (-25360 / 2187), k2)
            k5 = f(add(add(part, h * (64448 / 6561), k3), h * (-212 / 729), k4), p)
            part = add(add(add(y, h * (9017 / 3168), k1), h * (-355 / 33), k2), h * (46732 / 5247), k3)
            k6 = f(add(add(part, h * (49 / 176), k4), h * (-5103 / 18656), k5), p)
            part = add(add(add(y, h * (35 / 384), k1), h * (500 / 1113), k3), h * (125 / 192), k4)
            new = add(add(part, h * (-2187 / 6784), k5), h * (11 / 84), k6)
            k7 = f(new, p)
            square = slope = 0.0
            for i in range(size):
                # The error weights of Shampine's variant, which diffrax uses too.
                error = 71 / 86400 * k1[i] - 142 / 50085 * k3[i] + 71 / 2880 * k4[i]
                error += -5751 / 169600 * k5[i] + 44 / 1575 * k6[i] - 1 / 60 * k7[i]
                square += (h * error / (ATOL + RTOL * max(abs(y[i]), abs(new[i])))) ** 2 / size
                slope = max(slope, abs(k7[i]))
            steps += 1
            # A PI controller, in square roots, which are quicker than a power. Without its second term the step
            # size chatters at the limit of stability, and the slope is slow to get small.
            root = math.sqrt(math.sqrt(math.sqrt(np.float32(square + 1e-12))))
            factor = 0.9 * math.sqrt(math.sqrt(previous)) * math.sqrt(math.sqrt(root)) / root
            if square <= 1:
                t, y, k1, previous = t + h, new, k7, root
                if slope < small_slope:
                    break
            h *= min(6.0, max(0.2, factor))
        return y, steps

    return run, as_state, as_params


def build(workload):
    size = len(workload.start)
    run, as_state, as_params = _solver(numba.njit(forceinline=True, fastmath=True, error_model="numpy"), workload)

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def run_all(params, starts, horizon, small_slope):
        final, steps = np.empty_like(starts), np.empty(len(starts))
        threads = numba.get_num_threads()
        for thread in numba.prange(threads):
            for low in range(thread * BATCH, len(starts), threads * BATCH):
                for cell in range(low, min(low + BATCH, len(starts))):
                    y, steps[cell] = run(as_state(starts[cell]), as_params(params[cell]), horizon, small_slope)
                    for i in range(size):
                        final[cell, i] = y[i]
        return final, steps

    return run_all


def gpu_kernel(workload):
    """Like epijax, a thread makes its own cell from the axes, and gives one byte: whether the infection persists."""
    from numba import cuda

    run, as_state, as_params = _solver(cuda.jit(device=True, fastmath=True), workload)
    count, infected = len(workload.params), list(workload.start).index(workload.infected[-1])
    horizon = workload.horizon

    def kernel(base, start, columns, lengths, values, persists):
        cell = cuda.grid(1)
        if cell < persists.size:
            p, rest = cuda.local.array(count, numba.float64), cell
            for column in range(count):
                p[column] = base[column]
            for axis in range(len(columns) - 1, -1, -1):
                p[columns[axis]] = values[axis, rest % lengths[axis]]
                rest //= lengths[axis]
            persists[cell] = run(as_state(start), as_params(p), horizon, 1e-5)[0][infected] > 1e-3

    return kernel


def build_for_gpu(workload):
    """A function from axes of parameters to the labels of their cells, on the host."""
    from numba import cuda

    kernel = cuda.jit(fastmath=True)(gpu_kernel(workload))

    def run_all(axes):
        lengths = np.array([len(axis) for axis in axes.values()])
        inputs = (
            *(np.array(list(part.values()), float) for part in (workload.params, workload.start)),
            np.array([list(workload.params).index(name) for name in axes]),
            lengths,
            np.stack([np.resize(axis, lengths.max()) for axis in axes.values()]),
        )
        persists = cuda.device_array(int(lengths.prod()), np.bool_)
        kernel[-(-persists.size // BLOCK), BLOCK](*map(cuda.to_device, inputs), persists)
        return persists.copy_to_host()

    return run_all
