// A USRP without hardware, as UHD's drivers present theirs: a property tree and two streamers.
#include <uhd/device.hpp>
#include <uhd/property_tree.hpp>
#include <uhd/types/ranges.hpp>
#include <uhd/types/sensors.hpp>
#include <uhd/usrp/mboard_eeprom.hpp>
#include <uhd/usrp/subdev_spec.hpp>
#include <uhd/utils/static.hpp>

#include "streamers.h"

namespace gr::rice::usrp {
namespace {

using uhd::fs_path;
using uhd::meta_range_t;
using uhd::time_spec_t;
using Names = std::vector<std::string>;

constexpr double kBandwidth = 56e6, kGainStep = 0.1;

class Device : public uhd::device {
public:
    explicit Device(const uhd::device_addr_t& arguments)
        : radio_(std::make_shared<Radio>(arguments)) {
        _type = USRP;
        _tree = uhd::property_tree::make();
        add<std::string>("/name", "gr-rice software USRP");
        for (int board = 0; board < radio_->board_count; ++board) {
            const fs_path root = fs_path("/mboards") / board;
            add_board(root, board);
            add_time(root, board);
            for (Side side : {kRx, kTx}) add_side(root, board, side);
        }
    }

    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& arguments) override {
        const auto made = make_receiver(radio_, arguments);
        for (std::size_t channel : arguments.channels) receivers_[channel] = {};
        receivers_[arguments.channels.empty() ? 0 : arguments.channels[0]] = made;
        return made;
    }

    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& arguments) override {
        return make_transmitter(radio_, arguments);
    }

    bool recv_async_msg(uhd::async_metadata_t& event, double timeout) override {
        return radio_->next_report(event, timeout);
    }

private:
    template <class T>
    uhd::property<T>& add(const fs_path& path, const T& value) {
        return _tree->create<T>(path).set(value);
    }

    // A value that is held within its range, and then used.
    template <class Use>
    void add_ranged(const fs_path& path, double least, double most, double value, Use use,
                    double step = 0) {
        add(path / "range", meta_range_t(least, most, step));
        _tree->create<double>(path / "value")
            .set_coercer([=](double wanted) { return use(std::clamp(wanted, least, most)); })
            .set(value);
    }

    template <class Use>
    auto on_board(int board, Use use) {
        return radio_->with([&](auto& boards, auto&) { return use(boards[board]); });
    }

    void add_board(const fs_path& root, int board) {
        uhd::usrp::mboard_eeprom_t eeprom;
        eeprom["serial"] = radio_->serial;
        add(root / "eeprom", eeprom);
        add<std::string>(root / "name", radio_->model.name);
        add(root / "sensors/ref_locked", uhd::sensor_value_t("Ref", true, "locked", "unlocked"));
        _tree->create<double>(root / "tick_rate")
            .set_publisher(
                [=] { return on_board(board, [](Board& b) { return b.clock ? b.clock : 16e6; }); })
            .add_desired_subscriber([=](double clock) {
                if (radio_->model.clocks.empty())
                    on_board(board, [=](Board& b) { b.clock = clock; });
            });
        for (const char* source : {"clock_source", "time_source"}) {
            add(root / source / "options", Names{"internal", "external", "gpsdo"});
            add<std::string>(root / source / "value", "internal");
        }
        _tree->access<std::string>(root / "clock_source/value")
            .add_desired_subscriber([=](const std::string& source) {
                on_board(board, [&](Board& b) { b.has_reference = source != "internal"; });
            });
    }

    // PPS comes at each of the host's whole seconds.
    void add_time(const fs_path& root, int board) {
        const auto last_edge = [] { return time_spec_t(host_time().get_full_secs(), 0.0); };
        _tree->create<time_spec_t>(root / "time/now")
            .set_publisher(
                [=] { return on_board(board, [](Board& b) { return host_time() - b.zero; }); })
            .add_desired_subscriber([=](const time_spec_t& time) {
                on_board(board, [&](Board& b) { b.zero = host_time() - time; });
            });
        _tree->create<time_spec_t>(root / "time/pps")
            .set_publisher([=] {
                return on_board(board, [&](Board& b) {
                    return b.has_pps ? last_edge() - b.zero : time_spec_t();
                });
            })
            .add_desired_subscriber([=](const time_spec_t& time) {
                on_board(board, [&](Board& b) {
                    if (b.has_pps) b.next_at = last_edge() + 1.0, b.next_zero = b.next_at - time;
                });
            });
        add(root / "time/cmd", time_spec_t()).add_desired_subscriber([=](const time_spec_t& time) {
            on_board(board, [&](Board& b) { b.command_time = time; });
        });
    }

    void add_side(const fs_path& root, int board, Side side) {
        const std::string prefix = side == kRx ? "rx" : "tx";
        uhd::usrp::subdev_spec_t spec;
        for (int place = 0; place < radio_->model.channels; ++place) {
            const int channel = board * radio_->model.channels + place;
            spec.emplace_back("A", std::to_string(place));
            add_dsp(root / (prefix + "_dsps") / place, side, channel);
            add_front_end(root / "dboards/A" / (prefix + "_frontends") / place, side, channel);
        }
        add(root / (prefix + "_subdev_spec"), spec);
        add<std::string>(root / (prefix + "_codecs/A/name"), "software");
        _tree->create<int>(root / (prefix + "_codecs/A/gains"));
    }

    void add_dsp(const fs_path& path, Side side, int channel) {
        add_ranged(path / "rate", 1e4, 250e6, 1e6,
                   [=](double rate) { return radio_->set_rate(side, channel, rate); });
        add_ranged(path / "freq", -kBandwidth / 2, kBandwidth / 2, 0, [=](double frequency) {
            return radio_->tune(side, channel, NAN, frequency), frequency;
        });
        if (side == kTx) return;
        receivers_[channel] = {};
        _tree->create<uhd::stream_cmd_t>(path / "stream_cmd")
            .add_desired_subscriber([=](const uhd::stream_cmd_t& command) {
                if (const auto receiver = receivers_[channel].lock())
                    receiver->issue_stream_cmd(command);
            });
    }

    void add_front_end(const fs_path& path, Side side, int channel) {
        add<std::string>(path / "name", "software");
        add<std::string>(path / "connection", "IQ");
        add(path / "antenna/options", side == kRx ? Names{"TX/RX", "RX2"} : Names{"TX/RX"});
        add<std::string>(path / "antenna/value", side == kRx ? "RX2" : "TX/RX");
        add(path / "sensors/lo_locked", uhd::sensor_value_t("LO", true, "locked", "unlocked"));
        add_ranged(path / "bandwidth", 2e5, kBandwidth, kBandwidth,
                   [](double bandwidth) { return bandwidth; });
        add_ranged(path / "freq", 70e6, 6e9, 1e9, [=](double frequency) {
            return radio_->tune(side, channel, frequency, NAN), frequency;
        });
        add_ranged(
            path / "gains/PGA", 0, radio_->model.most_gain[side], 0,
            [=](double gain) {
                return radio_->with(
                    [&](auto&, auto& ports) { return ports[side][channel].gain = gain; });
            },
            kGainStep);
    }

    const std::shared_ptr<Radio> radio_;
    std::map<std::size_t, std::weak_ptr<uhd::rx_streamer>> receivers_;  // By their first channel.
};

// UHD keeps one device for each address that this gives, so a source and a sink share theirs.
uhd::device_addrs_t find(const uhd::device_addr_t& hint) {
    if (hint.get("type", "") != "rice") return {};
    uhd::device_addr_t found("type=rice");
    found["serial"] = hint.get("serial", hint.get("model", "b210"));
    return {found};
}

}  // namespace

UHD_STATIC_BLOCK(register_software_usrp) {
    uhd::device::register_device(
        find,
        [](const uhd::device_addr_t& arguments) { return std::make_shared<Device>(arguments); },
        uhd::device::USRP);
}

}  // namespace gr::rice::usrp
