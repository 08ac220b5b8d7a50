// The air between software USRPs: a folder in which each transmitter has a mapped ring of samples.
//
// A sample's index is the host's time times the sample rate, so all processes agree on it. A
// receiver works out what it hears when it is asked, and no thread of ours runs in between.
#pragma once

#include <atomic>
#include <complex>
#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <random>
#include <vector>

namespace gr::rice::usrp {

using Sample = std::complex<float>;

// Makes the folder, which must be this user's alone. Empty stands for the usual one.
std::filesystem::path air_folder(const std::string& given);

// One transmitter's samples, as 16-bit parts. What was not written reads as silence.
class Ring {
public:
    struct Header {
        std::uint64_t magic;
        double rate;
        std::atomic<double> frequency, amplitude;  // In Hz, and of a full-scale sample.
        std::int64_t length;
        std::int32_t ports, first_port;
    };

    // A new one, which is removed again with this object.
    Ring(const std::filesystem::path& path, double rate, int ports, int first_port);
    // Another transmitter's. Throws std::runtime_error if it is none, or its process has gone.
    explicit Ring(const std::filesystem::path& path);
    ~Ring();
    Ring(const Ring&) = delete;
    Ring& operator=(const Ring&) = delete;

    Header& header() const { return *static_cast<Header*>(memory_); }
    bool is_abandoned() const;
    bool is_silent(std::int64_t first, int count) const;
    void write(int port, std::int64_t first, const Sample* samples, int count, Sample factor);
    void read(int port, std::int64_t first, int count, Sample* samples) const;

private:
    void map(std::size_t bytes, int protection);
    std::atomic<std::int64_t>& stamp(std::int64_t index) const;
    std::int16_t* parts(int port, std::int64_t index) const;

    std::filesystem::path owned_;
    int file_ = -1;
    void* memory_ = nullptr;
    std::size_t bytes_ = 0;
};

// What one receiver's antennas hear of all transmitters at its rate and near its frequency.
// Its own device's, on another carrier, leaks in as noise with the amplitude `leak`.
class Antennas {
public:
    Antennas(std::filesystem::path folder, std::string serial, double rate, double leak);

    // Adds `count` samples from the index `first` on to each row.
    void hear(std::int64_t first, int count, double frequency, const std::vector<Sample*>& rows);

private:
    // Row-major [taps, antennas, ports]. Without a file, every antenna hears every port alike.
    struct Channel {
        std::int32_t taps = 0, antennas = 0, ports = 0;
        std::vector<Sample> values;
    };

    void find_transmitters();
    void read_channel();
    void add(const Ring& ring, std::int64_t first, int count, double frequency,
             const std::vector<Sample*>& rows);
    void add_leak(const Ring& ring, std::int64_t first, int count,
                  const std::vector<Sample*>& rows);

    std::filesystem::path folder_;
    std::string serial_;
    double rate_, leak_;
    std::minstd_rand random_;
    std::map<std::filesystem::path, std::unique_ptr<Ring>> rings_;
    Channel channel_;
    std::filesystem::file_time_type channel_time_;
    std::int64_t searched_at_ = 0, read_at_ = 0;
    std::vector<Sample> sent_, heard_, turns_;
};

}  // namespace gr::rice::usrp
