// Kernels with one thread for each scene point, which treat it alone.

#include "common.cuh"

constexpr float SETTLED_SURPRISE = 20.0f;
constexpr float LARGEST_FLOAT = 3.402823466e38f;

__device__ inline float log_of_ratio(float g, float d) { return bounded(logf(1.0f + fmaxf(g / d, 0.0f))); }

// After a pass from black, `log(1 + g / d)`, and `d^(-1/2)`, which bounds the noise in `g / d`.
// A colour that nothing sees takes the others'.
extern "C" __global__ void glimpse(
    Scene scene, float4* sums, QuadColours mix, float* rough, float* rough_before, float* noise) {
    const int row = own_row(), column = own_column();
    if (!scene.holds(row, column)) return;
    const Colour g = drain(sums, scene.at(0, row, column), 0, mix);
    const Colour d = drain(sums, scene.at(0, row, column), 1, mix);
    const float g_grey = 1e-6f * sum(g), d_grey = 1e-6f * sum(d) + 1e-30f;
    put(rough_before, scene, 0, row, column, get(rough, scene, 0, row, column));
    put(rough, scene, 0, row, column,
        {log_of_ratio(g.r + g_grey, d.r + d_grey), log_of_ratio(g.g + g_grey, d.g + d_grey),
         log_of_ratio(g.b + g_grey, d.b + d_grey)});
    put(noise, scene, 0, row, column,
        {1.0f / sqrtf(d.r + d_grey), 1.0f / sqrtf(d.g + d_grey), 1.0f / sqrtf(d.b + d_grey)});
}

// `x = exp(z) - 1`, as the quad that a pass reads.
__device__ inline float4 to_quad(Colour z, const QuadColours& mix) {
    const Colour x = {expf(z.r) - 1.0f, expf(z.g) - 1.0f, expf(z.b) - 1.0f};
    return make_float4(sum(x * mix.lane[0]), sum(x * mix.lane[1]), sum(x * mix.lane[2]), sum(x * mix.lane[3]));
}

// Start from `source`, at rest.
extern "C" __global__ void begin(
    Scene scene, const float* source, QuadColours mix, float* estimate, float* ahead, float4* quads) {
    const int row = own_row(), column = own_column();
    if (!scene.holds(row, column)) return;
    const Colour z = get(source, scene, 0, row, column);
    put(estimate, scene, 0, row, column, z);
    put(ahead, scene, 0, row, column, z);
    quads[scene.at(0, row, column)] = to_quad(z, mix);
}

// Accept `solved`, look ahead by the momentum, and count the values that moved by more than noise.
extern "C" __global__ void advance(
    Scene scene, const float* solved, const float* terms, Stride stride, QuadColours mix, float* estimate,
    float* ahead, float4* quads, Outcome* outcome) {
    const int row = own_row(), column = own_column();
    unsigned unsettled = 0;
    if (scene.holds(row, column)) {
        float next[3];
#pragma unroll
        for (int channel = 0; channel < 3; ++channel) {
            const int place = scene.at(channel, row, column);
            const float z = bounded(solved[place]);
            const float correction = z - ahead[place], velocity = z - estimate[place];
            const float momentum = correction * velocity < 0.0f ? stride.braked_momentum : stride.momentum;
            estimate[place] = z;
            ahead[place] = next[channel] = bounded(z + momentum * velocity);
            unsettled += terms[place] * correction * correction > SETTLED_SURPRISE;
        }
        quads[scene.at(0, row, column)] = to_quad({next[0], next[1], next[2]}, mix);
    }
    add_count(&outcome->unsettled_values, unsettled);
}

// `unit * (exp(z) - 1)`, as rows of R, G and B with no padding.
extern "C" __global__ void to_radiance(Scene scene, const float* estimate, const float* unit, float* picture) {
    const int row = own_row(), column = own_column();
    if (!scene.holds(row, column)) return;
    for (int channel = 0; channel < 3; ++channel) {
        const float x = expf(estimate[scene.at(channel, row, column)]) - 1.0f;
        picture[3 * (row * scene.width + column) + channel] = clip(x * unit[0], 0.0f, LARGEST_FLOAT);
    }
}
