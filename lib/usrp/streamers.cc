#include "streamers.h"

#include <unistd.h>

#include <thread>
#include <uhd/exception.hpp>

#include "air/band.h"

namespace uhd::rfnoc {
struct action_info;
}

namespace gr::rice::usrp {
namespace {

using Action = std::shared_ptr<uhd::rfnoc::action_info>;
using Event = uhd::async_metadata_t;
using Received = uhd::rx_metadata_t;

constexpr int kPacket = 2040, kNoiseValues = 1 << 17;
// At the usual gains: what a full-scale port gives an antenna, and the noise beside it.
constexpr float kPathGain = 0.04f, kNoise = 0.001f;
constexpr double kLeastSleep = 5e-4;    // Shorter ones would cost more than the samples.
constexpr double kSendDelay = 2e-3;     // From `send` to the antenna, for samples without a time.
constexpr float kRoomForTurning = 1.5;  // A full-scale sample has larger parts once it is turned.

void sleep_for(double seconds) {
    std::this_thread::sleep_for(std::chrono::duration<double>(seconds));
}

// What both directions share.
class Stream {
protected:
    Stream(std::shared_ptr<Radio> radio, const uhd::stream_args_t& arguments, Side side)
        : radio_(std::move(radio)),
          channels_(arguments.channels.empty() ? std::vector<std::size_t>{0} : arguments.channels) {
        if (arguments.cpu_format != "fc32")
            throw uhd::value_error("a software USRP streams fc32 only; choose Complex float32");
        for (std::size_t channel : channels_) rate_ = radio_->rate(side, channel);
    }

    std::int64_t now() const { return host_time().to_ticks(rate_); }
    std::int64_t index_of(uhd::time_spec_t time, std::size_t place = 0) const {
        return (time + radio_->zero(channels_[place])).to_ticks(rate_);
    }
    uhd::time_spec_t on_host(std::int64_t index) const {
        return uhd::time_spec_t::from_ticks(index, rate_);
    }
    uhd::time_spec_t on_device(std::int64_t index) const {
        return on_host(index) - radio_->zero(channels_[0]);
    }

    const std::shared_ptr<Radio> radio_;
    const std::vector<std::size_t> channels_;
    double rate_ = 0;
    std::int64_t next_ = 0;  // The air's index of the next sample.
};

class Receiver : public uhd::rx_streamer, Stream {
public:
    Receiver(std::shared_ptr<Radio> radio, const uhd::stream_args_t& arguments)
        : Stream(std::move(radio), arguments, kRx), noise_(kNoiseValues + kPacket) {
        std::normal_distribution<float> normal(0, kNoise / std::sqrt(2.f));
        for (Sample& value : noise_) value = {normal(random_), normal(random_)};
    }

    std::size_t get_num_channels() const override { return channels_.size(); }
    std::size_t get_max_num_samps() const override { return kPacket; }
    void post_input_action(const Action&, std::size_t) {}  // Overrides from UHD 4.8 on.

    void issue_stream_cmd(const uhd::stream_cmd_t& command) override {
        const std::lock_guard lock(mutex_);
        rate_ = radio_->rate(kRx, channels_[0]);
        next_ = command.stream_now ? now() : index_of(command.time_spec);
        const bool stops = command.stream_mode == uhd::stream_cmd_t::STREAM_MODE_STOP_CONTINUOUS;
        is_late_ = !stops && !command.stream_now && next_ < now();
        left_ = command.stream_mode == uhd::stream_cmd_t::STREAM_MODE_START_CONTINUOUS
                    ? INT64_MAX
                    : command.num_samps;
        left_ *= !stops && !is_late_;
        antennas_ = std::make_unique<Antennas>(radio_->air, radio_->serial, rate_, radio_->leak);
    }

    std::size_t recv(const buffs_type& buffers, std::size_t room, Received& about, double timeout,
                     bool) override {
        about.reset();
        std::unique_lock lock(mutex_);
        if (std::exchange(is_late_, false))
            return about.error_code = Received::ERROR_CODE_LATE_COMMAND, 0;
        const auto wanted = [&] {
            return std::min<std::int64_t>({kPacket, std::int64_t(room), left_});
        };
        for (double wait; (wait = left_ ? (next_ + wanted() - now()) / rate_ : 0.01) > 0;
             timeout -= wait) {
            if (timeout <= 0) return about.error_code = Received::ERROR_CODE_TIMEOUT, 0;
            lock.unlock();
            sleep_for(wait = std::min({std::max(wait, kLeastSleep), timeout, 0.01}));
            lock.lock();
        }
        about.has_time_spec = true, about.time_spec = on_device(next_);
        if (now() - next_ > kPacket + radio_->buffer_seconds * rate_) {
            next_ = now();
            return about.error_code = Received::ERROR_CODE_OVERFLOW, 0;
        }
        const int count = wanted();
        std::vector<Sample*> rows;
        for (std::size_t place = 0; place < channels_.size(); ++place)
            rows.push_back(static_cast<Sample*>(buffers[place]));
        render(rows, count);
        next_ += count, left_ -= count;
        about.end_of_burst = !left_;
        return count;
    }

private:
    void render(const std::vector<Sample*>& rows, int count) {
        for (Sample* row : rows) std::copy_n(&noise_[random_() % kNoiseValues], count, row);
        antennas_->hear(next_, count, radio_->tuning(kRx, channels_[0], on_host(next_)).frequency,
                        rows);
        for (std::size_t place = 0; place < rows.size(); ++place) {
            const Tuning tuning = radio_->tuning(kRx, channels_[place], on_host(next_));
            scale(rows[place], tuning.turn * float(tuning.amplitude), count, rows[place]);
            float* parts = reinterpret_cast<float*>(rows[place]);
            for (int i = 0; i < 2 * count; ++i)
                parts[i] = parts[i] > 1 ? 1 : parts[i] < -1 ? -1 : parts[i];
        }
    }

    std::mutex mutex_;
    std::int64_t left_ = 0;
    bool is_late_ = false;
    std::unique_ptr<Antennas> antennas_;
    std::mt19937 random_{std::random_device()()};
    std::vector<Sample> noise_;
};

class Transmitter : public uhd::tx_streamer, Stream {
public:
    Transmitter(std::shared_ptr<Radio> radio, const uhd::stream_args_t& arguments)
        : Stream(std::move(radio), arguments, kTx) {
        make_ring();
    }

    std::size_t get_num_channels() const override { return channels_.size(); }
    std::size_t get_max_num_samps() const override { return kPacket; }
    void post_output_action(const Action&, std::size_t) {}  // Overrides from UHD 4.8 on.
    bool recv_async_msg(Event& event, double timeout) override {
        return radio_->next_report(event, timeout);
    }

    std::size_t send(const buffs_type& buffers, std::size_t count, const uhd::tx_metadata_t& about,
                     double timeout) override {
        if (!is_open_ && (count || about.has_time_spec)) open(about);
        std::size_t sent = is_late_ ? count : 0;
        while (sent < count) {
            const int some = std::min<std::size_t>(count - sent, kPacket);
            // The other half of the ring is for receivers that lag.
            const double wait = (next_ + some - now() - ring_->header().length / 2) / rate_;
            if (wait > timeout) return sleep_for(timeout), sent;
            if (wait > 0) sleep_for(wait), timeout -= wait;
            if (next_ < now()) {
                radio_->report(Event::EVENT_CODE_UNDERFLOW, on_device(next_));
                next_ = now() + std::int64_t(kSendDelay * rate_);
            }
            write(buffers, sent, some);
            next_ += some, sent += some;
        }
        if (about.end_of_burst && std::exchange(is_open_, false) && !is_late_)
            radio_->report(Event::EVENT_CODE_BURST_ACK, on_device(next_));
        return sent;
    }

private:
    void make_ring() {
        static std::atomic<int> made;
        const std::string name = radio_->serial + "-" + std::to_string(getpid()) + "-" +
                                 std::to_string(made++) + ".ring";
        ring_ =
            std::make_unique<Ring>(radio_->air / name, rate_, channels_.size(), radio_->first_port);
    }

    void open(const uhd::tx_metadata_t& about) {
        if (const double rate = radio_->rate(kTx, channels_[0]); rate != rate_)
            rate_ = rate, next_ = 0, make_ring();
        const std::int64_t start = about.has_time_spec ? index_of(about.time_spec)
                                                       : now() + std::int64_t(kSendDelay * rate_);
        is_open_ = true, is_late_ = about.has_time_spec && start < std::max(now(), next_);
        if (is_late_) return radio_->report(Event::EVENT_CODE_TIME_ERROR, about.time_spec);
        next_ = std::max(next_, start);
    }

    void write(const buffs_type& buffers, std::size_t from, int count) {
        const Tuning first = radio_->tuning(kTx, channels_[0], on_host(next_));
        ring_->header().frequency = first.frequency;
        ring_->header().amplitude = kPathGain * kRoomForTurning * first.amplitude;
        for (std::size_t place = 0; place < channels_.size(); ++place) {
            // A board with another time sends at another time.
            const std::int64_t late = index_of(0.0, place) - index_of(0.0);
            if (std::abs(late) > ring_->header().length / 4) continue;
            const Tuning tuning = radio_->tuning(kTx, channels_[place], on_host(next_));
            ring_->write(place, next_ + late, static_cast<const Sample*>(buffers[place]) + from,
                         count,
                         tuning.turn * float(tuning.amplitude / first.amplitude / kRoomForTurning));
        }
    }

    std::unique_ptr<Ring> ring_;
    bool is_open_ = false, is_late_ = false;  // Of the burst.
};

}  // namespace

uhd::rx_streamer::sptr make_receiver(std::shared_ptr<Radio> radio,
                                     const uhd::stream_args_t& arguments) {
    return std::make_shared<Receiver>(std::move(radio), arguments);
}

uhd::tx_streamer::sptr make_transmitter(std::shared_ptr<Radio> radio,
                                        const uhd::stream_args_t& arguments) {
    return std::make_shared<Transmitter>(std::move(radio), arguments);
}

}  // namespace gr::rice::usrp
