// The plain peer on a GPU: Wang's model by Dormand-Prince, with a thread for each cell. Its tolerances, its controller
// and its test for the end are those of numba_peer.py. Without CUDA it compiles as a loop, so that it can be tried.

#ifndef __CUDACC__
#include <math.h>
#define __device__ static inline
#endif

struct State { double I, R; };

__device__ State operator+(State a, State b) { return {a.I + b.I, a.R + b.R}; }
__device__ State operator*(double factor, State a) { return {factor * a.I, factor * a.R}; }

// The parameters are gamma, C, lambda, p, q, d and nu.
__device__ State slope(State y, const double* p) {
    double force = p[2] * y.I * y.I / (1 + p[3] * y.I + p[4] * y.I * y.I);
    return {force * (p[1] - y.I - y.R) - (p[5] + p[0]) * y.I, p[0] * y.I - (p[5] + p[6]) * y.R};
}

__device__ double scaled(double error, double before, double after) {
    return error / (1e-9 + 1e-6 * fmax(fabs(before), fabs(after)));
}

// Like epijax, it makes its cell from the axes. Row k of `values` has `lengths[k]` of parameter k, and the last runs
// fastest.
__device__ bool persists_in(unsigned cell, const double* values, const int* lengths, int longest) {
    double p[7];
#pragma unroll
    for (int k = 6; k >= 0; k--) {
        p[k] = values[k * longest + cell % lengths[k]];
        cell /= lengths[k];
    }
    State y = {2, 1}, k1 = slope(y, p);
    float previous = 1;
    for (double t = 0, h = 0.01; t < 2000;) {
        State k2 = slope(y + h / 5 * k1, p);
        State k3 = slope(y + h * (3. / 40 * k1 + 9. / 40 * k2), p);
        State k4 = slope(y + h * (44. / 45 * k1 + -56. / 15 * k2 + 32. / 9 * k3), p);
        State k5 = slope(y + h * (19372. / 6561 * k1 + -25360. / 2187 * k2 + 64448. / 6561 * k3 + -212. / 729 * k4), p);
        State k6 = slope(
            y + h * (9017. / 3168 * k1 + -355. / 33 * k2 + 46732. / 5247 * k3 + 49. / 176 * k4 + -5103. / 18656 * k5), p);
        State next =
            y + h * (35. / 384 * k1 + 500. / 1113 * k3 + 125. / 192 * k4 + -2187. / 6784 * k5 + 11. / 84 * k6);
        State k7 = slope(next, p);
        State error = h * (71. / 86400 * k1 + -142. / 50085 * k3 + 71. / 2880 * k4 + -5751. / 169600 * k5
                           + 44. / 1575 * k6 + -1. / 60 * k7);
        double in_I = scaled(error.I, y.I, next.I), in_R = scaled(error.R, y.R, next.R);
        double square = (in_I * in_I + in_R * in_R) / 2;
        float root = sqrtf(sqrtf(sqrtf((float)square + 1e-12f)));
        float factor = 0.9f * sqrtf(sqrtf(previous * root)) / root;
        if (square <= 1) {
            t += h, y = next, k1 = k7, previous = root;
            if (fmax(fabs(k7.I), fabs(k7.R)) < 1e-5) break;
        }
        h *= fminf(6, fmaxf(0.2f, factor));
    }
    return y.I > 1e-3;
}

#ifdef __CUDACC__
extern "C" __global__ void sweep(const double* values, const int* lengths, int longest, int cells, bool* persists) {
    int cell = blockIdx.x * blockDim.x + threadIdx.x;
    if (cell < cells) persists[cell] = persists_in(cell, values, lengths, longest);
}
#else
extern "C" void sweep(const double* values, const int* lengths, int longest, int cells, bool* persists) {
    for (int cell = 0; cell < cells; cell++) persists[cell] = persists_in(cell, values, lengths, longest);
}
#endif
