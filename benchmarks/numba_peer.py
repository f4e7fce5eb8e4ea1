"""The Numba baseline: scalar Dormand-Prince in registers, with the runs dealt out to the threads in small batches."""

import numba
import numpy as np

RTOL, ATOL = 1e-6, 1e-9

BATCH = 8  # cells, whose results fill a cache line

inline = numba.njit(forceinline=True, fastmath=True, error_model="numpy")


def _tuple_tools(size, count):
    """Numba keeps a tuple in registers, but has no arithmetic on tuples of any length. So it is written out."""

    def written_out(arguments, entry, length):
        return inline(eval(f"lambda {arguments}: ({''.join(entry.format(i) + ', ' for i in range(length))})"))

    return (
        written_out("y, h, k", "y[{0}] + h * k[{0}]", size),
        written_out("row", "row[{0}]", size),
        written_out("row", "row[{0}]", count),
    )


def build(workload):
    size = len(workload.start)
    f, (add, as_state, as_params) = inline(workload.rhs), _tuple_tools(size, len(workload.params))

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
            root = np.sqrt(np.sqrt(np.sqrt(np.float32(square + 1e-12))))
            factor = 0.9 * np.sqrt(np.sqrt(previous)) * np.sqrt(np.sqrt(root)) / root
            if square <= 1:
                t, y, k1, previous = t + h, new, k7, root
                if slope < small_slope:
                    break
            h *= min(6.0, max(0.2, factor))
        return y, steps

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
