// How the camera behaves. Its registers are a file that the test maps too, from any process.

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <fstream>
#include <optional>
#include <sstream>
#include <string>

#include "registers.h"

inline std::string in_folder(const char* name) { return std::string(getenv("GRRD_TEST_ALVIUM")) + "/" + name; }

inline std::string content_of(const char* name) {
    std::ostringstream content;
    content << std::ifstream(in_folder(name)).rdbuf();
    return content.str();
}

inline int64_t now_ns() { return std::chrono::steady_clock::now().time_since_epoch().count(); }

struct Shot {
    int64_t id, began_ns, ends_ns;
    double exposure_us;
    bool incomplete;
};

struct Alvium {
    static constexpr int FRAME_START = 1, SOFTWARE = 0, LINE_0 = 1;
    static constexpr size_t BYTES = 4096;

    volatile int64_t* at = nullptr;
    std::optional<Shot> exposing;
    int64_t triggers = 0, frames = 0, pulses_seen = 0;

    void attach() {
        const int file = open(in_folder("registers").c_str(), O_RDWR);
        at = static_cast<int64_t*>(mmap(nullptr, BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
        close(file);
    }

    volatile double& real(int index) { return reinterpret_cast<volatile double*>(at)[index]; }
    int bytes_per_site() { return (at[PixelFormat] >> 16 & 0xff) / 8; }
    bool triggered_by(int source) { return at[TriggerMode + FRAME_START] && at[TriggerSource + FRAME_START] == source; }
    bool every(Register period, int64_t count) { return at[period] && count % at[period] == 0; }

    // What follows from the other registers. The exposure rounds up to the grid of the line time.
    void derive() {
        const int64_t limit = at[DeviceLinkThroughputLimitMode] ? at[DeviceLinkThroughputLimit] : at[most_throughput];
        const double line = real(line_us) = 0.9992e6 * at[sensor_width] * bytes_per_site() / limit;
        real(ExposureTime) = std::ceil(real(ExposureTime) / line - 1e-6) * line;
        at[width_left] = at[sensor_width] / at[BinningHorizontal] - at[OffsetX];
        at[PayloadSize] = at[Width] * at[Height] * bytes_per_site();
    }

    void write(int index, int64_t value) {
        if (index == AcquisitionStart) {
            at[acquiring] = 1, at[stalled] = 0, at[stream_starts] += 1;
            frames = 0, pulses_seen = at[pulses], exposing.reset();
        } else if (index == AcquisitionStop) {
            at[acquiring] = 0;
        } else if (index == TimestampLatch) {
            at[TimestampLatchValue] = now_ns() - at[booted_ns];
        } else if (index == TriggerSoftware) {
            if (triggered_by(SOFTWARE)) trigger();
        } else if (index != TriggerSource + FRAME_START || !at[source_sticks_not]) {
            at[index] = value;
        }
        derive();
    }

    // A trigger into a running exposure spoils it. One for the acquisition's start, left on, blocks all.
    void trigger() {
        if (!at[acquiring] || at[stalled] || at[TriggerMode] || every(lose_trigger_every, ++triggers)) return;
        if (exposing) {
            exposing->incomplete = true, at[early_triggers] += 1;
            return;
        }
        const int64_t began = at[exposure_began_ns] = now_ns();
        const double us = real(ExposureTime) + at[Height] * real(line_us);
        ++frames;
        exposing = Shot{frames, began, began + int64_t(1e3 * us), real(ExposureTime), every(incomplete_every, frames)};
    }

    std::optional<Shot> finished_shot() {
        if (!exposing && !at[TriggerMode + FRAME_START]) trigger();
        if (triggered_by(LINE_0) && pulses_seen < at[pulses]) ++pulses_seen, trigger();
        if (!exposing || now_ns() < exposing->ends_ns) return {};
        const Shot shot = *exposing;
        exposing.reset();
        if (!at[acquiring] || at[stalled] || every(skip_frame_every, shot.id)) return {};
        return shot;
    }

    // The file `flux` holds counts a second for each site. An incomplete frame has its lower half missing.
    void read_out(const Shot& shot, void* buffer) {
        const std::string content = content_of("flux");
        const float* flux = reinterpret_cast<const float*>(content.data());
        const bool deep = bytes_per_site() == 2;
        for (int64_t site = 0; site < at[Width] * at[Height]; ++site) {
            const int64_t row = site / at[Width];
            const double us = shot.exposure_us + (at[SensorShutterMode] ? row * real(line_us) : 0);
            const bool missing = shot.incomplete && row > at[Height] / 2;
            const double counts = missing ? 0 : std::min(flux[site] * us / 1e6 + real(BlackLevel), deep ? 1023. : 255.);
            if (deep) static_cast<uint16_t*>(buffer)[site] = std::lround(counts);
            else static_cast<uint8_t*>(buffer)[site] = std::lround(counts);
        }
    }
};
