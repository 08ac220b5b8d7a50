#include <gnuradio/rice/sync.h>

#include <cstring>
#include <stdexcept>

#include "linalg/matrix.h"
#include "samples.h"

namespace gr::rice {
namespace {

constexpr int kSlot = 48, kGuard = 6, kWindow = kSlot - 2 * kGuard, kCell = 2 * kSlot;
constexpr int kBins = 8, kOwn = 0, kImage = 4;
constexpr int kEmpty[]{1, 2, 3, 5, 6, 7};
constexpr int kStretch = 12, kStretches = 3, kStretchStarts[kStretches]{3, 18, 33};
constexpr int kValues = kBins + kStretches;
constexpr double kBinPlaces[kBins]{1.5, 0.5, 2.5, 3.5, -1.5, -0.5, -2.5, -3.5};
constexpr double kTone = 1.0 / 24, kPreambleError = 2e-4;

using Bins = float __attribute__((vector_size(kBins * sizeof(float))));

// Takes a cell's first or second slot to its bins, and then the image tone of each stretch.
class Basis {
public:
    Scalar leak[kValues];  // What unit DC gives.

    Basis(int side, double offset) {
        for (int bin = 0; bin < kBins; ++bin) {
            const double omega = 2 * M_PI * (side ? -1 : 1) * kBinPlaces[bin] / kWindow + offset;
            const Scalar step = phasor(-omega);
            Scalar value = phasor(omega * (kWindow - 1) / 2) * (1.0 / kWindow);
            for (int n = 0; n < kWindow / 2; ++n, value = value * step) {
                re_[n][bin] = static_cast<float>(value.re);
                im_[n][bin] = static_cast<float>(value.im);
                leak[bin].re += 2 * value.re;
            }
        }
        const double omega = 2 * M_PI * (side ? kTone : -kTone) + offset;
        const Scalar step = phasor(-omega);
        for (int stretch = 0; stretch < kStretches; ++stretch) {
            Scalar value =
                phasor(omega * ((kSlot - 1) / 2.0 - kStretchStarts[stretch])) * (1.0 / kStretch);
            for (int n = 0; n < kStretch; ++n, value = value * step) {
                stretches_[stretch][n] = std::complex<float>(value.re, -value.im);
                leak[kBins + stretch] = leak[kBins + stretch] + value;
            }
        }
    }

    // Returns the window's mean.
    Scalar apply(const std::complex<float>* slot, Scalar* bins) const {
        for (int stretch = 0; stretch < kStretches; ++stretch) {
            Product product;
            for (int n = 0; n < kStretch; n += kRun) {
                product.add(load(stretches_[stretch] + n),
                            load(slot + kStretchStarts[stretch] + n));
            }
            bins[kBins + stretch] = product.total();
        }
        // The basis mirrors as its conjugate about the window's middle, so half of it will do.
        const std::complex<float>* window = slot + kGuard;
        Bins rr{}, ii{}, ri{}, ir{};
        for (int n = 0; n < kWindow / 2; ++n) {
            const Bins x = window[n].real() - Bins{}, y = window[n].imag() - Bins{};
            const std::complex<float>& twin = window[kWindow - 1 - n];
            rr += re_[n] * (x + twin.real());
            ii += im_[n] * (y - twin.imag());
            ri += re_[n] * (y + twin.imag());
            ir += im_[n] * (x - twin.real());
        }
        for (int bin = 0; bin < kBins; ++bin) bins[bin] = {rr[bin] - ii[bin], ri[bin] + ir[bin]};
        Run sum{};
        for (int n = 0; n < kWindow; n += kRun) sum += load(window + n);
        return sum_of(sum) * (1.0 / kWindow);
    }

private:
    Bins re_[kWindow / 2]{}, im_[kWindow / 2]{};
    std::complex<float> stretches_[kStretches][kStretch];  // Conjugated.
};

// The bins of every slot, free of DC and of the frequency offset.
class Spectra {
public:
    const int antennas, cells;

    Spectra(const Samples& samples, double offset, CMatrix<double>& storage)
        : antennas(samples.antennas), cells(samples.count / kCell), bins_(storage) {
        const Basis bases[2]{{0, offset}, {1, offset}};
        bins_.resize(kValues, antennas * 2 * cells);
        for (int antenna = 0; antenna < antennas; ++antenna) {
            Scalar outside;
            for (int slot = 0; slot < 2 * cells; ++slot) {
                Scalar* bins = at(antenna, slot % 2, slot / 2);
                const Basis& basis = bases[slot % 2];
                const Scalar mean = basis.apply(samples.row(antenna) + slot * kSlot, bins);
                outside = outside + mean - bins[kOwn] * conj(basis.leak[kOwn]);
            }
            const double room = 2 - norm(bases[0].leak[kOwn]) - norm(bases[1].leak[kOwn]);
            for (int side : {0, 1}) {
                correct(antenna, side, outside * (1 / (room * cells)), bases[side].leak, offset);
            }
        }
    }

    Scalar* at(int antenna, int side, int cell) const {
        return bins_.col((antenna * 2 + side) * cells + cell);
    }

private:
    void correct(int antenna, int side, Scalar dc, const Scalar* leak, double offset) {
        const Scalar step = phasor(-offset * kCell);
        Scalar turn = phasor(offset * ((cells - 1) / 2.0 * kCell + (0.5 - side) * kSlot));
        Scalar bias[kValues];
        for (int bin = 0; bin < kValues; ++bin) bias[bin] = dc * leak[bin];
        for (int cell = 0; cell < cells; ++cell, turn = turn * step) {
            Scalar* bins = at(antenna, side, cell);
            for (int bin = 0; bin < kValues; ++bin) bins[bin] = (bins[bin] - bias[bin]) * turn;
        }
    }

    CMatrix<double>& bins_;
};

// Each bin's variance over the cells, and how the empty ones go from cell to cell.
void measure_power(const Spectra& spectra, Pilots& pilots) {
    const double share = 1.0 / (2 * spectra.antennas * std::size(kEmpty));
    pilots.power.resize(spectra.antennas * kValues);
    pilots.cell_noise.resize(spectra.cells);
    Scalar hum;
    for (int row = 0; row < 2 * spectra.antennas; ++row) {
        Scalar mean[kValues], before[kValues];
        double sum[kValues]{};
        for (int cell = 0; cell < spectra.cells; ++cell) {
            add_scaled(mean, Scalar{1.0 / spectra.cells, 0}, spectra.at(row / 2, row % 2, cell),
                       kValues);
        }
        for (int cell = 0; cell < spectra.cells; ++cell) {
            const Scalar* bins = spectra.at(row / 2, row % 2, cell);
            for (int bin = 0; bin < kValues; ++bin) sum[bin] += norm(bins[bin] - mean[bin]);
            double noise = 0;
            Scalar product;
            for (int bin : kEmpty) {
                const Scalar varying = bins[bin] - mean[bin];
                noise += norm(varying);
                product.add(conj(before[bin]), varying);
                before[bin] = varying;
            }
            pilots.cell_noise[cell] += share * noise;
            hum = hum + product;
        }
        for (int bin = 0; bin < kValues; ++bin) {
            pilots.power[row / 2 * kValues + bin] += sum[bin] / (2 * (spectra.cells - 1));
        }
    }
    pilots.hum = std::sqrt(norm(hum)) * share / (spectra.cells - 1);
}

// The covariance of the empty bins between each antenna and the next.
void measure_shared_noise(const Spectra& spectra, Pilots& pilots) {
    const double values = 2.0 * spectra.cells * std::size(kEmpty);
    for (int antenna = 1; antenna < spectra.antennas; ++antenna) {
        Scalar sum;
        for (int side : {0, 1}) {
            Scalar ours[kBins], theirs[kBins], products[kBins];
            for (int cell = 0; cell < spectra.cells; ++cell) {
                const Scalar *a = spectra.at(antenna, side, cell),
                             *b = spectra.at(antenna - 1, side, cell);
                for (int bin = 0; bin < kBins; ++bin) {
                    ours[bin] = ours[bin] + a[bin];
                    theirs[bin] = theirs[bin] + b[bin];
                    products[bin].add(a[bin], conj(b[bin]));
                }
            }
            for (int bin : kEmpty) {
                sum = sum + products[bin] - ours[bin] * conj(theirs[bin]) * (1.0 / spectra.cells);
            }
        }
        pilots.shared += std::sqrt(norm(sum)) / (values * (spectra.antennas - 1));
    }
}

double lag(const Spectra& spectra, int cell) { return (spectra.cells - 1 - 2.0 * cell) * kCell; }

// The offset that turns each pair of twin cells by its lag.
double remaining_offset(const Spectra& spectra, int side) {
    std::vector<Scalar> products(spectra.cells / 2);
    const int pairs = products.size();
    for (int antenna = 0; antenna < spectra.antennas; ++antenna) {
        for (int cell = 0; cell < pairs; ++cell) {
            products[cell].add(-spectra.at(antenna, side, spectra.cells - 1 - cell)[kOwn],
                               conj(spectra.at(antenna, side, cell)[kOwn]));
        }
    }
    const int reach = static_cast<int>(kPreambleError * lag(spectra, 0));
    double best = 0, highest = -INFINITY, moment = 0, inertia = 1e-300;
    for (int i = -reach; reach && i <= reach; ++i) {
        double tried = i / lag(spectra, 0), height = 0;
        for (int cell = 0; cell < pairs; ++cell) {
            height += real_dot(phasor(tried * lag(spectra, cell)), products[cell]);
        }
        best = height > highest ? tried : best;
        highest = std::max(highest, height);
    }
    for (int cell = 0; cell < pairs; ++cell) {
        const Scalar unturned = products[cell] * phasor(-best * lag(spectra, cell));
        const double lever = std::sqrt(norm(unturned)) * lag(spectra, cell);
        moment += lever * std::atan2(unturned.im, unturned.re);
        inertia += lever * lag(spectra, cell);
    }
    return best + moment / inertia;
}

// Leaves the half sum of each pair of twins in the first of them.
void fold(const Spectra& spectra, int side, double rest, Pilots& pilots) {
    const double share = 1.0 / (spectra.antennas * spectra.cells);
    for (int cell = 0; cell < spectra.cells / 2; ++cell) {
        const Scalar turn = phasor(0.5 * rest * lag(spectra, cell)) * 0.5;
        for (int antenna = 0; antenna < spectra.antennas; ++antenna) {
            Scalar* first = spectra.at(antenna, side, cell);
            const Scalar* second = spectra.at(antenna, side, spectra.cells - 1 - cell);
            pilots.strongest = std::max({pilots.strongest, norm(first[kOwn]), norm(second[kOwn])});
            pilots.mismatch += share * norm(first[kOwn] * turn + second[kOwn] * conj(turn));
            for (int bin : {kOwn, kImage})
                first[bin] = first[bin] * turn - second[bin] * conj(turn);
            pilots.signal += share * norm(first[kOwn]);
        }
    }
}

void combine_tones(const Spectra& spectra, int repeats, Pilots& pilots) {
    const int pairs = spectra.cells / 2, columns = pairs / repeats;
    std::complex<double> apart;
    for (int antenna = 0; antenna < spectra.antennas; ++antenna) {
        Scalar sum;
        for (int cell = 0; cell < pairs; ++cell) {
            sum.add(conj(spectra.at(antenna, 0, cell)[kOwn]), spectra.at(antenna, 1, cell)[kOwn]);
        }
        apart += pilots.apart.emplace_back(sum.re / pairs, sum.im / pairs);
    }
    const double angle = std::arg(apart) / 2;
    const Scalar back = phasor(-2 * angle);
    for (auto& product : pilots.apart) product *= std::complex(back.re, back.im);
    const Scalar undo = phasor(angle) * (0.5 / repeats);
    pilots.delay = angle / (2 * M_PI * kTone);
    pilots.snapshots.resize(spectra.antennas * columns);
    pilots.slopes.resize(spectra.antennas * columns);
    pilots.images.resize(spectra.antennas * columns);
    for (int i = 0; i < spectra.antennas * pairs; ++i) {
        const Scalar *upper = spectra.at(i / pairs, 0, i % pairs),
                     *lower = spectra.at(i / pairs, 1, i % pairs);
        const Scalar own = upper[kOwn] * undo + lower[kOwn] * conj(undo);
        const Scalar slope = upper[kOwn] * undo - lower[kOwn] * conj(undo);
        const Scalar image = upper[kImage] * conj(undo) + lower[kImage] * undo;
        pilots.snapshots[i / pairs * columns + i % columns] += std::complex(own.re, own.im);
        pilots.slopes[i / pairs * columns + i % columns] += std::complex(slope.re, slope.im);
        pilots.images[i / pairs * columns + i % columns] += std::complex(image.re, image.im);
    }
}

// The magnitudes of floats order as their bits do, with NaN above all, and integers vectorise.
void find_peak(const Samples& samples, Pilots& pilots) {
    using Bits = int __attribute__((may_alias));
    constexpr int kMagnitude = 0x7fffffff;
    int peak = 0, ties = 0;
    for (int antenna = 0; antenna < samples.antennas; ++antenna) {
        const Bits* parts = reinterpret_cast<const Bits*>(samples.row(antenna));
        for (int i = 0; i < 2 * samples.count; ++i) peak = larger(peak, parts[i] & kMagnitude);
    }
    for (int antenna = 0; antenna < samples.antennas; ++antenna) {
        const Bits* parts = reinterpret_cast<const Bits*>(samples.row(antenna));
        for (int i = 0; i < 2 * samples.count; ++i) ties += (parts[i] & kMagnitude) == peak;
    }
    float value;
    std::memcpy(&value, &peak, sizeof value);
    pilots.peak = value;
    pilots.ties = ties;
}

}  // namespace

Pilots read_pilots(const Samples& samples, double offset, int repeats) {
    if (repeats < 1 || samples.antennas < 1 || samples.count < 1 ||
        samples.count % (std::ptrdiff_t{2} * kCell * repeats)) {
        throw std::invalid_argument("not two passes of pilots");
    }
    thread_local CMatrix<double> storage;
    const Spectra spectra(samples, offset, storage);
    Pilots pilots;
    measure_power(spectra, pilots);
    measure_shared_noise(spectra, pilots);
    for (int side : {0, 1}) {
        const double rest = remaining_offset(spectra, side);
        pilots.offset += (offset + rest) / 2;
        fold(spectra, side, rest, pilots);
    }
    pilots.strongest = std::sqrt(pilots.strongest);
    combine_tones(spectra, repeats, pilots);
    find_peak(samples, pilots);
    return pilots;
}

}  // namespace gr::rice
