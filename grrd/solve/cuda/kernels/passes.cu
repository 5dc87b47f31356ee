// Kernels that stream through the tiles of grrd/solve/tiles.py.

#include <cuda_fp16.h>

#include "common.cuh"

constexpr int LANES = 16;
constexpr int BLOCKS_PER_WARP = 8;
constexpr float OUTLIER_MISMATCH = 0.03f;
constexpr float ANY_LIGHT = 1e9f;

struct SampleModel {
    float black_level, dark_variance, shot_variance, mismatch_variance;
    float zero_stands_for, saturates_at, saturated_bound, saturated_weight, entry_variance;
    float black_below, lit_above, dead_ratio, outlier_limit;
};

// Four of a block's weights, which one thread loads at once.
struct __align__(8) HalfQuad {
    __half lane[4];
};

// One thread for each sample. Lanes off the sensor have no weights, so any value will do for them.
extern "C" __global__ void gather_samples(
    int tile_count, const unsigned* __restrict__ first_samples, const unsigned* __restrict__ lane_offsets,
    const __half* __restrict__ totals, const unsigned char* __restrict__ frame, unsigned last_sample,
    int sample_bytes, float saturates_at, unsigned short* __restrict__ samples, Outcome* outcome) {
    const unsigned index = blockIdx.x * blockDim.x + threadIdx.x;
    bool saturated = false;
    if (index / LANES < unsigned(tile_count)) {
        const unsigned place = min(first_samples[index / LANES] + lane_offsets[index % LANES], last_sample);
        const unsigned short value =
            sample_bytes == 1 ? frame[place] : reinterpret_cast<const unsigned short*>(frame)[place];
        samples[index] = value;
        saturated = value > saturates_at && __half2float(totals[index]) > 0.0f;
    }
    add_count(&outcome->saturated_samples, saturated);
}

__device__ inline float4 load_weights(const HalfQuad* weights, unsigned block, int quad) {
    const HalfQuad halves = weights[4 * size_t(block) + quad];
    return make_float4(__half2float(halves.lane[0]), __half2float(halves.lane[1]),
                       __half2float(halves.lane[2]), __half2float(halves.lane[3]));
}

// Two threads that differ in the bit `mask` add up: the lower one gets the sum of `a`, the upper of `b`.
__device__ inline float fold(float a, float b, int mask) {
    const bool upper = threadIdx.x & mask;
    return (upper ? b : a) + __shfl_xor_sync(WHOLE_WARP, upper ? a : b, mask);
}

// The same for four threads, `stride` apart: the k-th gets the sum of the k-th component.
__device__ inline float fold(float4 value, int stride) {
    const float low = fold(value.x, value.y, stride);
    return fold(low, fold(value.z, value.w, stride), 2 * stride);
}

// From the threads that weighed them, the values of one quad's four samples.
__device__ inline float4 collect(float value, int quad) {
    return make_float4(__shfl_sync(WHOLE_WARP, value, quad), __shfl_sync(WHOLE_WARP, value, quad + 4),
                       __shfl_sync(WHOLE_WARP, value, quad + 8), __shfl_sync(WHOLE_WARP, value, quad + 12));
}

__device__ inline float4 operator*(float4 a, float4 b) {
    return make_float4(a.x * b.x, a.y * b.y, a.z * b.z, a.w * b.w);
}

__device__ inline float4 operator+(float4 a, float4 b) {
    return make_float4(a.x + b.x, a.y + b.y, a.z + b.z, a.w + b.w);
}

// Over all of a tile's blocks, for the sample that this thread weighs.
__device__ inline float over_blocks(float4 partial) {
    const float part = fold(partial, 4);
    return part + __shfl_xor_sync(WHOLE_WARP, part, 16);
}

struct Weighed {
    float weight, residual;
};

__device__ inline Weighed weigh(float raw, float predicted, float doubt, const SampleModel& model) {
    const float signal = raw - model.black_level, light = fmaxf(signal, 0.0f);
    const float weight =
        1.0f / (model.dark_variance + doubt + light * (model.shot_variance + light * model.mismatch_variance));
    if (raw < model.saturates_at) return {weight, (raw < 0.5f ? model.zero_stands_for : signal) - predicted};
    const float shortfall = model.saturated_bound - predicted;
    return {shortfall > 0.0f ? weight * model.saturated_weight : 0.0f, shortfall};
}

// The sum over the tile's other 15 samples. Each half of a warp holds all 16.
__device__ inline float others(float value) {
    float total = value;
    for (int mask = 1; mask < LANES; mask *= 2) total += __shfl_xor_sync(WHOLE_WARP, total, mask);
    return fmaxf(total - value, 0.0f);
}

// A dark sample has the most weight. It has none if the scene and its whole tile say far more light.
__device__ inline bool is_dead(float light, float expected, float row_sum, const SampleModel& model) {
    const float lit = others(row_sum);
    const float harmonic_mean = lit / (others(row_sum * row_sum / (light + model.black_below)) + 1e-20f);
    const float limit = model.lit_above + model.dead_ratio * fmaxf(light - model.black_below, 0.0f);
    return fminf(row_sum * harmonic_mean, expected) > limit;
}

// A wrong scene upsets a whole spot, and a hot site only itself.
__device__ inline float without_outliers(float weight, float light, float predicted, const SampleModel& model) {
    const float lower = fmaxf(fminf(light, predicted), 0.0f);
    const float variance =
        model.dark_variance + lower * (model.shot_variance + lower * OUTLIER_MISMATCH * OUTLIER_MISMATCH);
    const float surprise = weight > 0.0f ? fabsf(light - predicted) / sqrtf(variance) : 0.0f;
    const float limit = (1.0f + others(surprise) / (LANES - 1)) * model.outlier_limit;
    const float share = surprise > limit ? limit / surprise : 1.0f;
    return weight * share * share;
}

// With `f = A x`, add `g = A' w (b - f)` and `d = A' w A (x + 1)` to each point's two quads in `sums`.
//
// A warp takes one tile, eight blocks at a time: 256 bytes in a row, a quad for each thread. The
// adjoint finds those blocks in the cache, and ends at `adjoint_stops`. `from_black` takes `x = 0`.
extern "C" __global__ void fused_pass(
    int tile_count, const unsigned* __restrict__ starts, const unsigned* __restrict__ adjoint_stops,
    const unsigned* __restrict__ points, const HalfQuad* __restrict__ weights,
    const __half* __restrict__ totals, const float* __restrict__ gains, const unsigned* __restrict__ strips,
    const unsigned* __restrict__ cells, const unsigned short* __restrict__ samples,
    const float* __restrict__ strip_table, const float* __restrict__ stray, SampleModel model,
    const float4* __restrict__ scene, int from_black, float* __restrict__ sums) {
    const int tile = blockIdx.x * (blockDim.x / 32) + threadIdx.x / 32;
    if (tile >= tile_count) return;
    const int quad = threadIdx.x % 4, slot = threadIdx.x % 32 / 4;
    const unsigned start = starts[tile], end = from_black ? start : starts[tile + 1];

    float4 light = make_float4(0.0f, 0.0f, 0.0f, 0.0f), squares = light;
    for (unsigned block = start + slot; block < end; block += BLOCKS_PER_WARP) {
        const float4 point = scene[points[block] / 4];
        light = light + load_weights(weights, block, quad) * point;
        squares = squares + point * point;
    }
    const float flux = over_blocks(light);

    const int lane = 4 * quad + slot % 4;
    const size_t sample = size_t(tile) * LANES + lane;
    const float* strip = strip_table + 2 * LANES * strips[tile] + lane;
    const float seconds = strip[0], exposure = seconds * gains[tile], row_sum = __half2float(totals[sample]);
    const float predicted = flux * exposure + (strip[LANES] + seconds * stray[4 * cells[tile] + slot % 4]);
    const float doubt = seconds * seconds * model.entry_variance * over_blocks(squares);
    const Weighed weighed = weigh(samples[sample], predicted, doubt, model);
    const float measured = fmaxf(samples[sample] - model.black_level, 0.0f);
    const bool dead = is_dead(measured, from_black ? ANY_LIGHT : predicted, row_sum, model);
    float weight = row_sum > 0.0f && !dead ? weighed.weight : 0.0f;
    if (model.outlier_limit > 0.0f) weight = without_outliers(weight, measured, predicted, model);
    weight *= exposure;
    const float4 to_g = collect(weight * weighed.residual, quad);
    const float4 to_d = collect(weight * exposure * (flux + row_sum), quad);

    // Every thread goes round as often as the others, since all of them take part in a shuffle.
    const unsigned stop = adjoint_stops[tile];
    for (unsigned first = start; first < stop; first += BLOCKS_PER_WARP) {
        const unsigned block = min(first + slot, stop - 1);
        const float4 entries = load_weights(weights, block, quad);
        const float g = fold(entries * to_g, 1), d = fold(entries * to_d, 1);
        if (first + slot < stop) {
            float* place = sums + 2 * points[block] + quad;
            atomicAdd(place, g);
            atomicAdd(place + 4, d);
        }
    }
}
