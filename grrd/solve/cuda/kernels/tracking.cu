// Kernels that follow the scene's motion, as grrd/solve/motion.py describes. A block takes one cell.

#include "common.cuh"

constexpr int CELL = 16, REACH = 8, SHIFTS = 2 * REACH + 1, MATCH_STRIDE = 3;
constexpr float LEAST_SHIFT = 0.1f;
constexpr int GREEN = 1;

struct Carry {
    float tolerance, cost_floor, stillness, consensus, noise_margin;
};

__device__ inline int costs_of(int cell_row, int cell) { return (cell_row * gridDim.x + cell) * SHIFTS * SHIFTS; }

// One thread for each shift: the log of the variance of the difference in green.
extern "C" __global__ void match_cells(
    Scene scene, const float* __restrict__ rough, const float* __restrict__ estimate, Carry carry,
    float* __restrict__ costs) {
    const int top = blockIdx.y * CELL, left = blockIdx.x * CELL;
    const int down = int(threadIdx.y) - REACH, across = int(threadIdx.x) - REACH;
    float count = 0.0f, sums = 0.0f, squares = 0.0f;
    for (int row = top; row < min(top + CELL, scene.height); row += MATCH_STRIDE) {
        for (int column = left; column < min(left + CELL, scene.width); ++column) {
            const float difference =
                rough[scene.at(GREEN, row, column)] - estimate[scene.nearest(GREEN, row + down, column + across)];
            count += 1.0f;
            sums += difference;
            squares += difference * difference;
        }
    }
    const float mean = sums / count, variance = fmaxf(squares / count - mean * mean, 0.0f);
    costs[costs_of(blockIdx.y, blockIdx.x) + threadIdx.y * SHIFTS + threadIdx.x] = logf(variance + carry.cost_floor);
}

// One block in all, with a thread for each shift: add the mean over the cells to each of them.
extern "C" __global__ void add_consensus(int cells, Carry carry, float* costs) {
    float total = 0.0f;
    for (int cell = 0; cell < cells; ++cell) total += costs[cell * SHIFTS * SHIFTS + threadIdx.x];
    for (int cell = 0; cell < cells; ++cell)
        costs[cell * SHIFTS * SHIFTS + threadIdx.x] += carry.consensus * total / cells;
}

// Where the parabola through three costs is lowest.
__device__ inline float refine(float before, float here, float after) {
    const float shift = clip(0.5f * (before - after) / fmaxf(before + after - 2.0f * here, 1e-6f), -0.5f, 0.5f);
    return fabsf(shift) > LEAST_SHIFT ? shift : 0.0f;
}

struct Shift {
    float down, across;
};

__device__ inline Shift choose_shift(const float* pooled, float stillness) {
    float lowest = 1e30f;
    int best = REACH * SHIFTS + REACH;
    for (int y = 1; y < SHIFTS - 1; ++y) {
        for (int x = 1; x < SHIFTS - 1; ++x) {
            const float cost = pooled[y * SHIFTS + x] + stillness * (abs(y - REACH) + abs(x - REACH));
            if (cost < lowest) lowest = cost, best = y * SHIFTS + x;
        }
    }
    return {best / SHIFTS - REACH + refine(pooled[best - SHIFTS], pooled[best], pooled[best + SHIFTS]),
            best % SHIFTS - REACH + refine(pooled[best - 1], pooled[best], pooled[best + 1])};
}

__device__ inline float catmull_rom(float t, int tap) {
    if (tap == 0) return t * (-0.5f + t * (1.0f - 0.5f * t));
    if (tap == 1) return 1.0f + t * t * (1.5f * t - 2.5f);
    if (tap == 2) return t * (0.5f + t * (2.0f - 1.5f * t));
    return t * t * (0.5f * t - 0.5f);
}

__device__ inline float interpolate(const float* planes, Scene scene, int plane, int row, int column, Shift shift) {
    const float down = floorf(shift.down), across = floorf(shift.across);
    float value = 0.0f;
#pragma unroll
    for (int tap = 0; tap < 16; ++tap) {
        const int place = scene.nearest(plane, row + int(down) + tap / 4 - 1, column + int(across) + tap % 4 - 1);
        value += catmull_rom(shift.down - down, tap / 4) * catmull_rom(shift.across - across, tap % 4) * planes[place];
    }
    return value;
}

// One thread for each point. Where the glimpses differ too much after the move, it takes the new one.
extern "C" __global__ void carry_over(
    Scene scene, const float* __restrict__ costs, Carry carry, const float* __restrict__ rough_before,
    const float* __restrict__ estimate, const float* __restrict__ rough, const float* __restrict__ noise,
    float* __restrict__ start) {
    __shared__ float pooled[SHIFTS * SHIFTS];
    __shared__ Shift shift;
    const int thread = threadIdx.y * CELL + threadIdx.x, cell_row = blockIdx.y, cell = blockIdx.x;
    for (int index = thread; index < SHIFTS * SHIFTS; index += CELL * CELL) {
        float cost = 0.0f;
        for (int y = max(cell_row - 1, 0); y < min(cell_row + 2, int(gridDim.y)); ++y)
            for (int x = max(cell - 1, 0); x < min(cell + 2, int(gridDim.x)); ++x) cost += costs[costs_of(y, x) + index];
        pooled[index] = cost;
    }
    __syncthreads();
    if (thread == 0) shift = choose_shift(pooled, carry.stillness);
    __syncthreads();

    const int row = own_row(), column = own_column();
    if (!scene.holds(row, column)) return;
    for (int plane = 0; plane < 3; ++plane) {
        const float moved = interpolate(estimate, scene, plane, row, column, shift);
        const float before = interpolate(rough_before, scene, plane, row, column, shift);
        const int place = scene.at(plane, row, column);
        const float now = rough[place], change = fminf(fabsf(now - before), fabsf(now - moved));
        const float by_chance = logf(1.0f + carry.noise_margin * noise[place] * expf(-fminf(now, moved)));
        const float novelty = clip((change - by_chance) / carry.tolerance - 1.0f, 0.0f, 1.0f);
        start[place] = bounded(moved + novelty * (now - moved));
    }
}
