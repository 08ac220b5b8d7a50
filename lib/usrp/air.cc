#include "air.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmath>
#include <fstream>
#include <utility>

#include "air/band.h"

namespace gr::rice::usrp {
namespace {

namespace fs = std::filesystem;

constexpr std::uint64_t kRingMagic = 0x31676e6972656369, kChannelMagic = 0x316e616863656369;
constexpr int kBlock =
    256;  // Samples that share a stamp, which says whose turn of the ring they are.
constexpr int kHeaderBytes = 64, kMostPorts = 1024, kMostTaps = 4096;
constexpr double kRingSeconds = 0.25, kSearchSeconds = 0.1, kChannelSeconds = 0.002;
constexpr float kFullScale = 32767;

std::size_t bytes_of(std::int64_t length, int ports) {
    return kHeaderBytes + length / kBlock * sizeof(std::int64_t) +
           length * ports * 2 * sizeof(std::int16_t);
}

// Calls `take` with each stretch that lies within one block.
template <class Take>
void by_block(std::int64_t first, int count, Take take) {
    for (int done = 0, some; done < count; done += some) {
        some = std::min<int>(count - done, kBlock - (first + done) % kBlock);
        take(first + done, done, some);
    }
}

constexpr int kRegisters = 4, kStretch = 16;

// sums[n] += the sum of gains[k] samples[n + k], for a `count` that is a multiple of kStretch.
template <class Parts>
[[gnu::always_inline]] inline void add_filtered_by(const Sample* samples,
                                                   const std::vector<Sample>& gains, int count,
                                                   Sample* sums) {
    constexpr int kEach = sizeof(Parts) / sizeof(Sample);
    for (int n = 0; n < count; n += kRegisters * kEach) {
        Parts by_real[kRegisters] = {}, by_imaginary[kRegisters] = {};
        for (std::size_t k = 0; k < gains.size(); ++k)
#pragma GCC unroll 4
            for (int i = 0; i < kRegisters; ++i) {
                Parts parts;
                std::memcpy(&parts, samples + n + k + i * kEach, sizeof parts);
                by_real[i] += parts * gains[k].real(), by_imaginary[i] += parts * gains[k].imag();
            }
        float *sum = reinterpret_cast<float*>(sums + n), real[2 * kStretch],
              imaginary[2 * kStretch];
        std::memcpy(real, by_real, sizeof by_real);
        std::memcpy(imaginary, by_imaginary, sizeof by_imaginary);
        for (int i = 0; i < 2 * kRegisters * kEach; i += 2)
            sum[i] += real[i] - imaginary[i + 1], sum[i + 1] += real[i + 1] + imaginary[i];
    }
}

#ifdef __x86_64__
// UHD loads every module in a folder, so there is one for all processors, and it chooses here.
[[gnu::target("avx2,fma")]] void add_filtered_by_avx2(const Sample* samples,
                                                      const std::vector<Sample>& gains, int count,
                                                      Sample* sums) {
    using Wide = float __attribute__((vector_size(32)));
    add_filtered_by<Wide>(samples, gains, count, sums);
}
#endif

void add_filtered(const Sample* samples, const std::vector<Sample>& gains, int count,
                  Sample* sums) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return add_filtered_by_avx2(samples, gains, count, sums);
#endif
    add_filtered_by<Run>(samples, gains, count, sums);
}

}  // namespace

fs::path air_folder(const std::string& given) {
    const fs::path base = fs::is_directory("/dev/shm") ? "/dev/shm" : fs::temp_directory_path();
    const fs::path folder =
        given.empty() ? base / ("gr-rice-air-" + std::to_string(getuid())) : fs::path(given);
    mkdir(folder.c_str(), 0700);
    struct stat status;
    if (lstat(folder.c_str(), &status) || !S_ISDIR(status.st_mode) || status.st_uid != getuid())
        throw std::runtime_error("the air " + folder.string() +
                                 " is not a folder of yours; name another with air=FOLDER");
    return folder;
}

Ring::Ring(const fs::path& path, double rate, int ports, int first_port) {
    std::int64_t length = 1 << 16;
    while (length < kRingSeconds * rate) length *= 2;
    // Receivers must not see it before it is whole and locked.
    const fs::path draft = path.string() + ".new";
    file_ = open(draft.c_str(), O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600);
    if (file_ < 0 || flock(file_, LOCK_EX) || posix_fallocate(file_, 0, bytes_of(length, ports))) {
        close(file_), unlink(draft.c_str());
        throw std::runtime_error("no room for " + std::to_string(bytes_of(length, ports) >> 20) +
                                 " MB in " + path.parent_path().string() +
                                 "; name another folder with air=FOLDER");
    }
    map(bytes_of(length, ports), PROT_READ | PROT_WRITE);
    new (memory_) Header{kRingMagic, rate, {0}, {0}, length, ports, first_port};
    fs::rename(draft, owned_ = path);
}

Ring::Ring(const fs::path& path) : file_(open(path.c_str(), O_RDONLY | O_CLOEXEC)) {
    struct stat status;
    Header found{};
    const bool is_ring = !fstat(file_, &status) &&
                         pread(file_, &found, sizeof found, 0) == sizeof found &&
                         found.magic == kRingMagic;
    if (is_ring && is_abandoned()) unlink(path.c_str());
    if (!is_ring || is_abandoned() || found.ports < 1 || found.ports > kMostPorts ||
        found.first_port < 0 || found.length < kBlock || found.length % kBlock ||
        found.length >> 32 || std::size_t(status.st_size) != bytes_of(found.length, found.ports)) {
        close(file_);
        throw std::runtime_error("not a transmitter's ring");
    }
    map(status.st_size, PROT_READ);
}

Ring::~Ring() {
    if (!owned_.empty()) unlink(owned_.c_str());
    munmap(memory_, bytes_);
    close(file_);
}

void Ring::map(std::size_t bytes, int protection) {
    memory_ = mmap(nullptr, bytes_ = bytes, protection, MAP_SHARED, file_, 0);
    if (memory_ != MAP_FAILED) return;
    close(file_);
    throw std::runtime_error("no memory for the air; lower the sample rate");
}

bool Ring::is_abandoned() const { return !flock(file_, LOCK_SH | LOCK_NB); }

std::atomic<std::int64_t>& Ring::stamp(std::int64_t index) const {
    auto* stamps =
        reinterpret_cast<std::atomic<std::int64_t>*>(static_cast<char*>(memory_) + kHeaderBytes);
    return stamps[index % header().length / kBlock];
}

std::int16_t* Ring::parts(int port, std::int64_t index) const {
    char* samples = static_cast<char*>(memory_) + bytes_of(header().length, 0);
    return reinterpret_cast<std::int16_t*>(samples) +
           2 * (port * header().length + index % header().length);
}

bool Ring::is_silent(std::int64_t first, int count) const {
    bool silent = true;
    by_block(first, count,
             [&](std::int64_t index, int, int) { silent &= stamp(index) != index / kBlock; });
    return silent;
}

void Ring::write(int port, std::int64_t first, const Sample* samples, int count, Sample factor) {
    by_block(first, count, [&](std::int64_t index, int done, int some) {
        if (stamp(index) != index / kBlock) {
            for (int each = 0; each < header().ports; ++each)
                std::fill_n(parts(each, index / kBlock * kBlock), 2 * kBlock, 0);
            stamp(index) = index / kBlock;
        }
        Sample turned[kBlock];
        scale(samples + done, factor * kFullScale, some, turned);
        const float* from = reinterpret_cast<float*>(turned);
        std::int16_t* to = parts(port, index);
        for (int i = 0; i < 2 * some; ++i) {
            const float held = from[i] > -kFullScale ? from[i] : -kFullScale;
            to[i] = static_cast<std::int16_t>(held < kFullScale ? held : kFullScale);
        }
    });
}

void Ring::read(int port, std::int64_t first, int count, Sample* samples) const {
    by_block(first, count, [&](std::int64_t index, int done, int some) {
        const float unit = (stamp(index) == index / kBlock) / kFullScale;
        const std::int16_t* from = parts(port, index);
        float* to = reinterpret_cast<float*>(samples + done);
        for (int i = 0; i < 2 * some; ++i) to[i] = from[i] * unit;
    });
}

Antennas::Antennas(fs::path folder, std::string serial, double rate, double leak)
    : folder_(std::move(folder)), serial_(std::move(serial)), rate_(rate), leak_(leak) {}

void Antennas::hear(std::int64_t first, int count, double frequency,
                    const std::vector<Sample*>& rows) {
    if (first > searched_at_ + kSearchSeconds * rate_) find_transmitters(), searched_at_ = first;
    std::vector<const Ring*> heard;
    const std::string own = serial_ + "-" + std::to_string(getpid()) + "-";
    for (const auto& [path, ring] : rings_) {
        if (std::abs(ring->header().rate / rate_ - 1) >= 1e-9 ||
            ring->is_silent(first - channel_.taps, count + channel_.taps))
            continue;
        if (std::abs(ring->header().frequency - frequency) < rate_ / 2)
            heard.push_back(ring.get());
        else if (path.filename().string().rfind(own, 0) == 0)
            add_leak(*ring, first, count, rows);
    }
    // The channel changes between bursts, if there is a gap.
    if (first > read_at_ + (heard.empty() ? kChannelSeconds : kSearchSeconds) * rate_)
        read_channel(), read_at_ = first;
    for (const Ring* ring : heard) add(*ring, first, count, frequency, rows);
}

void Antennas::add_leak(const Ring& ring, std::int64_t first, int count,
                        const std::vector<Sample*>& rows) {
    sent_.resize(count);
    ring.read(0, first, count, sent_.data());
    const float size = leak_ * ring.header().amplitude;
    for (Sample* row : rows)
        for (int n = 0; n < count; ++n) row[n] += sent_[n] * (random_() >> 16 & 1 ? size : -size);
}

void Antennas::find_transmitters() {
    for (auto at = rings_.begin(); at != rings_.end();)
        at = at->second->is_abandoned() ? rings_.erase(at) : std::next(at);
    std::error_code ignored;
    for (const auto& entry : fs::directory_iterator(folder_, ignored)) {
        if (entry.path().extension() != ".ring" || rings_.count(entry.path())) continue;
        try {
            auto ring = std::make_unique<Ring>(entry.path());
            rings_[entry.path()] = std::move(ring);
        } catch (const std::runtime_error&) {
        }
    }
}

void Antennas::read_channel() {
    std::error_code missing;
    fs::path path = folder_ / (serial_ + ".channel");
    const auto time = fs::last_write_time(path, missing);
    if (missing) channel_ = {};
    if (time == std::exchange(channel_time_, time)) return;
    std::ifstream file(path, std::ios::binary);
    std::uint64_t magic = 0;
    std::int32_t sizes[3] = {};
    file.read(reinterpret_cast<char*>(&magic), sizeof magic)
        .read(reinterpret_cast<char*>(sizes), sizeof sizes);
    const auto [taps, antennas, ports] = sizes;
    if (magic != kChannelMagic || std::min({taps, antennas, ports}) < 1 || taps > kMostTaps ||
        antennas > 64 || ports > kMostPorts)
        return;
    Channel found{taps, antennas, ports, std::vector<Sample>(taps * antennas * ports)};
    if (file.read(reinterpret_cast<char*>(found.values.data()),
                  found.values.size() * sizeof(Sample)))
        channel_ = std::move(found);
}

void Antennas::add(const Ring& ring, std::int64_t first, int count, double frequency,
                   const std::vector<Sample*>& rows) {
    const Ring::Header& header = ring.header();
    const int taps = std::max(channel_.taps, 1), antennas = rows.size(),
              padded = (count + kStretch - 1) / kStretch * kStretch;
    heard_.resize(antennas * padded), sent_.resize(padded + taps), turns_.resize(count);
    std::memset(static_cast<void*>(heard_.data()), 0, heard_.size() * sizeof(Sample));
    for (int port = 0; port < header.ports; ++port) {
        ring.read(port, first - taps + 1, count + taps - 1, sent_.data());
        const int column = header.first_port + port;
        for (int a = 0; a < antennas; ++a) {
            if (channel_.taps && (a >= channel_.antennas || column >= channel_.ports)) break;
            std::vector<Sample> gains(taps, 1);
            for (int tap = 0; tap < channel_.taps; ++tap)
                gains[taps - 1 - tap] =
                    channel_.values[(tap * channel_.antennas + a) * channel_.ports + column];
            add_filtered(sent_.data(), gains, padded, &heard_[a * padded]);
        }
    }
    // Whole seconds turn by whole cycles, which keeps the phase exact however late the date.
    const double offset = std::round(header.frequency - frequency);
    const double seconds = std::fmod(static_cast<long double>(first), rate_) / rate_;
    ramp(header.amplitude, 2 * M_PI * std::fmod(offset * seconds, 1.0), 2 * M_PI * offset / rate_,
         count, turns_.data());
    for (int a = 0; a < antennas; ++a) {
        multiply(&heard_[a * padded], turns_.data(), count);
        for (int n = 0; n < count; ++n) rows[a][n] += heard_[a * padded + n];
    }
}

}  // namespace gr::rice::usrp
