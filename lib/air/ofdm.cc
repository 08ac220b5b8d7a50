// A quick look for the sync symbols of an OFDM frame. air/ofdm/search.py explains the measure.
#include <gnuradio/rice/sync.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "samples.h"

namespace gr::rice {
namespace {

constexpr int kBlock = 8;  // Samples from one place that is tried to the next.

}  // namespace

double best_ofdm_share(const Samples& samples, int period) {
    if (period < 2 * kBlock) throw std::invalid_argument("not the period of an OFDM symbol");
    const std::ptrdiff_t run = (period + kBlock / 2) / kBlock;
    const std::ptrdiff_t blocks = (samples.count - period) / kBlock, places = blocks - 2 * run;
    if (places <= 0) return 0;
    std::vector<float> matches(places);
    // Running sums over blocks: of the products one period apart, and of the power of both factors.
    std::vector<double> re(blocks + 1), im(blocks + 1), power(blocks + 1), all_power(blocks + 1);
    for (std::ptrdiff_t antenna = 0; antenna < samples.antennas; ++antenna) {
        const std::complex<float>* row = samples.row(antenna);
        Run sum{};
        for (std::ptrdiff_t n = 0; n < blocks * kBlock; n += kBlock) {
            Run part{};
            for (int i = 0; i < kBlock; i += kRun) part += load(row + n + i);
            sum += part;
        }
        const Run mean = summed(sum) / static_cast<float>(blocks * kBlock);
        for (std::ptrdiff_t block = 0; block < blocks; ++block) {
            Product product;
            Run both{};
            for (int i = 0; i < kBlock; i += kRun) {
                const std::complex<float>* at = row + block * kBlock + i;
                const Run early = load(at) - mean, late = load(at + period) - mean;
                product.add(early, late);
                both += early * early + late * late;
            }
            const Scalar total = product.total(), squares = sum_of(both);
            re[block + 1] = re[block] + total.re;
            im[block + 1] = im[block] + total.im;
            power[block + 1] = power[block] + squares.re + squares.im;
        }
        for (std::ptrdiff_t at = 0; at < places; ++at) {
            const double x = 2 * re[at + run] - re[at] - re[at + 2 * run];
            const double y = 2 * im[at + run] - im[at] - im[at + 2 * run];
            matches[at] += static_cast<float>(std::sqrt(x * x + y * y));
        }
        for (std::ptrdiff_t block = 0; block <= blocks; ++block) all_power[block] += power[block];
    }
    // Samples that are not finite, or too large or too small for this, need the careful search.
    if (!(all_power[blocks] < 1e30 && all_power[blocks] > 1e-25)) return 1;
    double best = 0;
    for (std::ptrdiff_t at = 0; at < places; ++at) {
        const double total = all_power[at + 2 * run] - all_power[at] + 1e-12 * all_power[blocks];
        if (2 * matches[at] > best * total) best = 2 * matches[at] / total;
    }
    return best;
}

}  // namespace gr::rice
