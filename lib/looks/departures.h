// Where each of some beams leaves the array most strongly. looks/departures.py explains it.
#pragma once

#include <array>
#include <complex>
#include <vector>

namespace gr::rice::looks {

struct Departure {
    double height, omega_x, omega_y;
};

class Departures {
public:
    // `weights` are [cells along y, cells along x].
    Departures(std::array<int, 2> elements, std::array<int, 2> cells, const float* weights);

    int tx_count() const { return elements_[0] * elements_[1]; }
    // For `count` beams of [layers, My, Mx] values each.
    std::vector<Departure> strongest(const std::complex<float>* beams, int count, int layers) const;

private:
    std::array<int, 2> elements_, cells_;
    int width_;  // The cells along x, filled up to whole registers.
    std::vector<float> x_re_, x_im_, weights_;
    std::vector<std::complex<float>> y_;
};

}  // namespace gr::rice::looks
