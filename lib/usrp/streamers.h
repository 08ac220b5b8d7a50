// The two ends of a software USRP's samples.
#pragma once

#include <uhd/stream.hpp>

#include "radio.h"

namespace gr::rice::usrp {

uhd::rx_streamer::sptr make_receiver(std::shared_ptr<Radio> radio,
                                     const uhd::stream_args_t& arguments);
uhd::tx_streamer::sptr make_transmitter(std::shared_ptr<Radio> radio,
                                        const uhd::stream_args_t& arguments);

}  // namespace gr::rice::usrp
