// Takes steady tones out of a frame, as air/spurs.py does.
#pragma once

#include <functional>

#include "symbols.h"

namespace gr::rice {

struct Tone {
    double omega, energy;  // The former in radians per sample.
};

// What a frame leaves unexplained of its symbols' spectra, which were taken without `drift`.
struct Leftover {
    const Sample* spectra;  // Row-major [antennas, symbols, bins]. Cells that are 0 are not seen.
    const Sample* waves;    // [symbols, bins]: what was fitted to each bin and taken out, or 0.
    int antennas, count;
    Drift drift;
};

Tone strongest_tone(const Numerology& symbols, const Leftover& left);

class ToneCanceller {
public:
    // What the frame cannot have made of the first samples of a row. It must be linear.
    using Visible = std::function<std::vector<Sample>(const Sample* row)>;

    // Tones are fitted to the first `count` samples of each row.
    ToneCanceller(const Samples& raw, std::ptrdiff_t count) : raw_(raw), count_(count) {}

    // One near this frequency, in radians per sample.
    void add(double tone) { tones_.push_back(tone); }
    // Fits them beside DC and the transmitter's leak at `offset`. Each of the `steps` of
    // Gauss-Newton moves their frequencies.
    void fit(const Visible& visible, double offset, int steps);
    // The first `length` samples of each row, without what was fitted. Valid until the next call.
    Samples cleaned(std::ptrdiff_t length);
    const std::vector<double>& tones() const { return tones_; }

private:
    using Rows = std::vector<std::vector<Sample>>;

    std::vector<Sample> wave(double omega, bool by_time) const;
    bool step(const Rows& heard, Rows columns, const Visible& visible);

    const Samples raw_;
    const std::ptrdiff_t count_;
    std::vector<double> tones_, omegas_;  // The latter begin with DC and the leak.
    CMatrix<double> levels_;              // [omegas, antennas]
    std::vector<Sample> cleaned_;
};

}  // namespace gr::rice
