#include "radio.h"

#include <algorithm>
#include <chrono>
#include <uhd/exception.hpp>

namespace gr::rice::usrp {
namespace {

constexpr std::size_t kMostReports = 1000;
constexpr double kMostDecimation = 1024, kB210Clock = 61.44e6;

const Model& model_of(const std::string& key) {
    static const Model models[] = {
        {"b210", "B210", 2, {}, {76, 89.8}, {40, 55}, true},
        {"n310", "n310", 4, {125e6, 122.88e6, 153.6e6}, {75, 65}, {35, 40}, true},
        {"x310", "X310", 2, {200e6, 184.32e6}, {37.5, 31.5}, {20, 20}, true},
        {"x410", "x410", 4, {245.76e6, 250e6}, {60, 60}, {35, 40}, false},
    };
    for (const Model& model : models)
        if (key == model.key) return model;
    throw uhd::value_error("a software USRP's model is b210, n310, x310 or x410, not " + key);
}

double number(const uhd::device_addr_t& arguments, const std::string& key, double usual,
              double least, double most) {
    const std::string text = arguments.get(key, "");
    char* end = nullptr;
    const double value = text.empty() ? usual : std::strtod(text.c_str(), &end);
    if ((end && *end) || !(value >= least && value <= most))
        throw uhd::value_error("a software USRP's " + key + " is a number from " +
                               std::to_string(int(least)) + " to " + std::to_string(int(most)) +
                               ", not " + text);
    return value;
}

std::string checked(const std::string& serial) {
    const auto is_plain = [](unsigned char letter) {
        return std::isalnum(letter) || letter == '_' || letter == '-';
    };
    if (serial.empty() || serial.size() > 64 ||
        !std::all_of(serial.begin(), serial.end(), is_plain))
        throw uhd::value_error("a software USRP's serial is up to 64 letters and digits, not " +
                               serial);
    return serial;
}

}  // namespace

uhd::time_spec_t host_time() {
    const std::int64_t nanoseconds =
        std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
    return {nanoseconds / 1'000'000'000, nanoseconds % 1'000'000'000 * 1e-9};
}

Radio::Radio(const uhd::device_addr_t& arguments)
    : model(model_of(arguments.get("model", "b210"))),
      serial(checked(arguments["serial"])),
      air(air_folder(arguments.get("air", ""))),
      board_count(number(arguments, "boards", 1, 1, 8)),
      first_port(number(arguments, "first_port", 0, 0, 1023)),
      buffer_seconds(number(arguments, "buffer_ms", 50, 1, 100) / 1000),
      leak(std::pow(10, number(arguments, "leak_db", -35, -200, 40) / 20)),
      boards_(board_count) {
    ppm_ = number(arguments, "ppm", std::uniform_real_distribution(-2.0, 2.0)(random_), -100, 100);
    const double clock =
        number(arguments, "master_clock_rate", model.clocks.empty() ? 0 : model.clocks[0], 0, 1e9);
    if (model.clocks.empty() ? clock > kB210Clock
                             : !std::count(model.clocks.begin(), model.clocks.end(), clock))
        throw uhd::value_error(std::string("the ") + model.name + " has no master_clock_rate of " +
                               arguments["master_clock_rate"]);
    const int deaf = number(arguments, "no_pps", -1, -1, 7);
    for (int board = 0; board < board_count; ++board) {
        boards_[board].zero = host_time(), boards_[board].clock = clock;
        boards_[board].has_pps = board != deaf;
    }
    for (auto& side : ports_) side.resize(board_count * model.channels);
}

void Radio::tune(Side side, int channel, double analogue, double digital) {
    with([&](auto& boards, auto& ports) {
        Port& port = ports[side][channel];
        const Board& board = boards[channel / model.channels];
        if (host_time() >= port.tuned_at) {
            port.frequency_before = port.analogue + (side == kTx ? port.digital : -port.digital);
            port.phase_before = port.phase;
        }
        port.tuned_at = model.has_timed_tuning && board.command_time > 0.0
                            ? board.zero + board.command_time
                            : host_time();
        port.analogue = std::isnan(analogue) ? port.analogue : analogue;
        port.digital = std::isnan(digital) ? port.digital : digital;
        port.phase = std::uniform_real_distribution(0.0, 2 * M_PI)(random_);
    });
}

double Radio::set_rate(Side side, int channel, double wanted) {
    return with([&](auto& boards, auto& ports) {
        const double clock = boards[channel / model.channels].clock;
        return ports[side][channel].rate =
                   clock ? clock / std::clamp(std::round(clock / wanted), 1.0, kMostDecimation)
                         : std::clamp(wanted, 1e4, kB210Clock);
    });
}

Tuning Radio::tuning(Side side, int channel, uhd::time_spec_t at) {
    return with([&](auto& boards, auto& ports) {
        const Port& port = ports[side].at(channel);
        const bool is_tuned = at >= port.tuned_at;
        const double frequency = is_tuned
                                     ? port.analogue + (side == kTx ? port.digital : -port.digital)
                                     : port.frequency_before;
        const double error = boards[channel / model.channels].has_reference ? 0 : ppm_ * 1e-6;
        return Tuning{std::polar(1.f, float(is_tuned ? port.phase : port.phase_before)),
                      std::pow(10, (port.gain - model.usual_gain[side]) / 20),
                      frequency * (1 + error)};
    });
}

double Radio::rate(Side side, int channel) {
    return with([&](auto&, auto& ports) { return ports[side].at(channel).rate; });
}

uhd::time_spec_t Radio::zero(int channel) {
    return with([&](auto& boards, auto&) { return boards.at(channel / model.channels).zero; });
}

void Radio::report(uhd::async_metadata_t::event_code_t event, uhd::time_spec_t device_time) {
    const std::lock_guard lock(mutex_);
    if (reports_.size() == kMostReports) reports_.pop_front();
    reports_.push_back({0, true, device_time, event, {}});
    reported_.notify_all();
}

bool Radio::next_report(uhd::async_metadata_t& report, double timeout) {
    std::unique_lock lock(mutex_);
    if (!reported_.wait_for(lock, std::chrono::duration<double>(timeout),
                            [&] { return !reports_.empty(); }))
        return false;
    report = reports_.front();
    reports_.pop_front();
    return true;
}

}  // namespace gr::rice::usrp
