// The state of a software USRP, which its property tree sets and its streamers read.
#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <random>
#include <uhd/types/device_addr.hpp>
#include <uhd/types/metadata.hpp>

#include "air.h"

namespace gr::rice::usrp {

enum Side { kRx, kTx };

struct Model {
    const char *key, *name;
    int channels;                // Of one board.
    std::vector<double> clocks;  // The master clocks, the usual one first. None if any will do.
    double most_gain[2];
    double usual_gain[2];  // At which one path gives about 26 dB of SNR for each port.
    bool has_timed_tuning;
};

// One channel of one side.
struct Port {
    double rate = 1e6, gain = 0, analogue = 1e9, digital = 0, phase = 0;
    // A timed tune leaves the port as it was until this time of the host.
    uhd::time_spec_t tuned_at;
    double frequency_before = 1e9, phase_before = 0;
};

struct Board {
    uhd::time_spec_t zero, next_zero, next_at, command_time;  // `zero` is the host's time at its 0.
    double clock = 0;                                         // 0 while a B210 picks its own.
    bool has_pps = true, has_reference = false;
};

// How a port turns and scales its samples at some time, and its carrier in Hz.
struct Tuning {
    Sample turn;
    double amplitude, frequency;
};

uhd::time_spec_t host_time();

// Any thread may call it.
class Radio {
public:
    explicit Radio(const uhd::device_addr_t& arguments);

    // Calls `use` with the boards and the ports of both sides, while no other thread does.
    template <class Use>
    auto with(Use use) {
        const std::lock_guard lock(mutex_);
        for (Board& board : boards_)
            if (board.next_at > 0.0 && host_time() >= board.next_at)
                board.zero = board.next_zero, board.next_at = 0.0;
        return use(boards_, ports_);
    }

    void tune(Side side, int channel, double analogue, double digital);
    double set_rate(Side side, int channel, double wanted);
    Tuning tuning(Side side, int channel, uhd::time_spec_t at);
    double rate(Side side, int channel);
    uhd::time_spec_t zero(int channel);

    void report(uhd::async_metadata_t::event_code_t event, uhd::time_spec_t device_time);
    bool next_report(uhd::async_metadata_t& report, double timeout);

    const Model& model;
    const std::string serial;
    const std::filesystem::path air;
    const int board_count, first_port;
    const double buffer_seconds;
    const double
        leak;  // From its transmitter into its receiver, against the way between two devices.

private:
    double ppm_;
    std::mutex mutex_;
    std::condition_variable reported_;
    std::vector<Board> boards_;
    std::vector<Port> ports_[2];
    std::deque<uhd::async_metadata_t> reports_;
    std::mt19937 random_{std::random_device()()};
};

}  // namespace gr::rice::usrp
