#include "references.h"

#include <numeric>

namespace gr::rice {
namespace {

constexpr int kMostRounds = 5, kPowerSteps = 24;
constexpr double kSettled = 0.01, kSpoiled = 2, kChance = 6, kAbsent = 0.4;

using Value = Complex<Pack>;
using Reals = std::vector<double>;

double sum(const Reals& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

// [rows * layers, columns]. Lanes beyond the band get zeros, or else the last subcarrier again.
CMatrix<Pack> in_lanes(const Grid& grid, const std::vector<int>& rows, bool repeats) {
    CMatrix<Pack> packed(rows.size() * grid.layers, (grid.width + kBand - 1) / kBand);
    const int end = repeats ? packed.cols() * kBand : grid.width;
    for (int row = 0; row < packed.rows(); ++row) {
        const Sample* values = grid.row(row % grid.layers, rows[row / grid.layers]);
        for (int f = 0; f < end; ++f)
            set_lane(packed(row, f / kBand), f % kBand,
                     scalar(values[std::min(f, grid.width - 1)]));
    }
    return packed;
}

class Fitter {
public:
    Fitter(const Grid& heard, const std::vector<int>& places, const Grid& references)
        : antennas_(heard.layers),
          streams_(references.layers),
          count_(places.size()),
          width_(heard.width),
          places_(places),
          heard_(in_lanes(heard, places, false)),
          columns_(heard_.cols()),
          model_(heard_.rows(), columns_),
          offsets_(columns_),
          turns_(columns_ * kBand) {
        std::vector<int> all(count_);
        std::iota(all.begin(), all.end(), 0);
        references_ = in_lanes(references, all, true);
        Pack peak{};
        for (int i = 0; i < heard_.rows() * columns_; ++i) peak = larger(peak, norm(heard_(i)));
        for (int i = 1; i < kBand; ++i) peak[0] = std::max(peak[0], peak[i]);
        fit_.scale = 1 / (std::sqrt(peak[0]) + 1e-300);
        for (int i = 0; i < heard_.rows() * columns_; ++i)
            heard_(i) = heard_(i) * all_lanes<Pack>(fit_.scale);
        for (int f = 0; f < width_; ++f) offsets_[f / kBand][f % kBand] = offset_of(f, width_);
        fit_.left.resize(heard_.rows(), columns_);
        fit_.channel.resize(streams_ * antennas_, columns_);
    }

    ReferenceFit run() {
        guess();
        fit_.is_sound.assign(count_, true);
        for (int round = 0;; ++round) {
            solve();
            whiten();
            if (!step(round)) break;
        }
        for (int i = 0; i < streams_ * columns_; ++i)
            forward_solve(fit_.whitener, &fit_.channel(i * antennas_));
        return std::move(fit_);
    }

private:
    void guess() {
        CMatrix<Pack> sums(count_, count_), rows(antennas_, count_);
        for (int column = 0; column < columns_; ++column)
            for (int k = 0; k < count_; ++k) {
                for (int a = 0; a < antennas_; ++a)
                    rows(a, k) =
                        heard_(k * antennas_ + a, column) * conj(references_(k * streams_, column));
                for (int l = 0; l <= k; ++l)
                    sums(k, l) = sums(k, l) + dot(rows.col(l), rows.col(k), antennas_);
            }
        Reals powers(count_);
        CMatrix<double> gram(count_, count_), next(count_, 1), shared(count_, 1);
        for (int k = 0; k < count_; ++k) {
            powers[k] = total(sums(k, k).re) + 1e-30;
            for (int l = 0; l <= k; ++l) {
                gram(k, l) = total(sums(k, l)) * (1 / std::sqrt(powers[k] * powers[l]));
                gram(l, k) = conj(gram(k, l));
            }
        }
        int first = 0;
        for (int k = 1; k < count_; ++k)
            if (energy(gram.col(k), count_) > energy(gram.col(first), count_)) first = k;
        shared(first) = Scalar::one();
        for (int i = 0; i < kPowerSteps; ++i) {
            multiply(gram, shared, next);
            const double size = std::sqrt(energy(next.col(0), count_)) + kTiny;
            for (int k = 0; k < count_; ++k) shared(k) = next(k) * (1 / size);
        }
        Reals ordered = powers;
        std::sort(ordered.begin(), ordered.end());
        const double median = (ordered[count_ / 2] + ordered[(count_ - 1) / 2]) / 2;
        for (int k = 0; k < count_; ++k) {
            fit_.phases.push_back(angle(shared(k)));
            weights_.push_back((norm(shared(k)) + 1e-6) / std::max(powers[k], median));
        }
        const double most = *std::max_element(weights_.begin(), weights_.end());
        for (double& weight : weights_) weight /= most;
        fit_.creep = 0;
        fit_.middle = std::inner_product(weights_.begin(), weights_.end(), places_.begin(), 0.0) /
                      sum(weights_);
    }

    // The channel by least squares, the model, and what that leaves.
    void solve() {
        for (int k = 0; k < count_; ++k) {
            band_ramp(1, -fit_.phases[k], -fit_.creep * (places_[k] - fit_.middle), width_,
                      turns_.data());
            for (int column = 0; column < columns_; ++column) {
                Value turn;
                for (int i = 0; i < kBand; ++i)
                    set_lane(turn, i, scalar(turns_[column * kBand + i]));
                for (int row = k * antennas_; row < (k + 1) * antennas_; ++row)
                    fit_.left(row, column) = heard_(row, column) * turn;
            }
        }
        CMatrix<Pack> gram, solved(streams_, 1);
        Pack errors{};
        for (int column = 0; column < columns_; ++column) {
            const Value* sent = references_.col(column);
            Value *left = fit_.left.col(column), *channel = fit_.channel.col(column);
            factor(sent, gram);
            for (int a = 0; a < antennas_; ++a) {
                solved.zero(streams_, 1);
                for (int k = 0; k < count_; ++k)
                    for (int s = 0; s < streams_; ++s)
                        solved(s).add(conj(sent[k * streams_ + s]) * all_lanes<Pack>(weights_[k]),
                                      left[k * antennas_ + a]);
                forward_solve(gram, solved.col(0));
                back_solve(gram, solved.col(0));
                for (int s = 0; s < streams_; ++s) channel[s * antennas_ + a] = solved(s);
                for (int k = 0; k < count_; ++k) {
                    Value model;
                    for (int s = 0; s < streams_; ++s) model.add(solved(s), sent[k * streams_ + s]);
                    model_(k * antennas_ + a, column) = model;
                    left[k * antennas_ + a] = left[k * antennas_ + a] - model;
                }
            }
            for (int s = 0; s < streams_; ++s) {
                solved.zero(streams_, 1);
                solved(s) = Value::one();
                forward_solve(gram, solved.col(0));
                errors += energy(solved.col(0), streams_);
            }
        }
        fit_.noise = total(errors) / (streams_ * columns_ * kBand);
    }

    // The Cholesky factor of one column's weighted references.
    void factor(const Value* sent, CMatrix<Pack>& gram) const {
        gram.zero(streams_, streams_);
        for (int s = 0; s < streams_; ++s) {
            gram(s, s).re += 1e-9;
            for (int r = 0; r <= s; ++r)
                for (int k = 0; k < count_; ++k)
                    gram(r, s).add(conj(sent[k * streams_ + r]) * all_lanes<Pack>(weights_[k]),
                                   sent[k * streams_ + s]);
        }
        cholesky(gram);
    }

    void whiten() {
        CMatrix<Pack>& covariance = fit_.whitener;
        covariance.zero(antennas_, antennas_);
        for (int i = 0; i < count_ * columns_; ++i) {
            const Value* left = &fit_.left(i * antennas_);
            for (int b = 0; b < antennas_; ++b)
                add_scaled(covariance.col(b), conj(left[b]) * all_lanes<Pack>(weights_[i % count_]),
                           left, b + 1);
        }
        const double values = std::max(sum(weights_) - streams_, 0.5) * width_,
                     few = antennas_ / values;
        double load = total(energy(&fit_.channel(0), fit_.channel.rows() * columns_)) /
                      (fit_.channel.rows() * width_ * kSinrLimit);
        for (int a = 0; a < antennas_; ++a)
            load += total(covariance(a, a).re) / values / antennas_ *
                    std::min(4 * few * few * few, 1.0);
        for (int b = 0; b < antennas_; ++b)
            for (int a = 0; a <= b; ++a)
                covariance(a, b) = Value::from(total(covariance(a, b)) * ((1 + few) / values) +
                                               Scalar{(a == b) * load, 0});
        cholesky(covariance);
        for (int i = 0; i < count_ * columns_; ++i) {
            forward_solve(covariance, &fit_.left(i * antennas_));
            forward_solve(covariance, &model_(i * antennas_));
        }
    }

    // Moves the drift on, and weighs the references anew. False, with no change, once it is
    // settled.
    bool step(int round) {
        Reals pulls(count_), steps(count_), misfits(count_), tilts(count_), stiffness(count_);
        const Reals usual = usual_misfits();
        for (int k = 0; k < count_; ++k) {
            Pack pull{}, excess{}, power{}, misfit{}, tilt{}, stiff{};
            for (int column = 0; column < columns_; ++column) {
                const Value *model = &model_(k * antennas_, column),
                            *left = &fit_.left(k * antennas_, column);
                const auto [more, across] = dot(model, left, antennas_);
                const Pack along = energy(model, antennas_);
                excess += more;
                pull += across, tilt += across * offsets_[column];
                power += along, stiff += along * offsets_[column] * offsets_[column];
                misfit += energy(left, antennas_);
            }
            pulls[k] = total(pull), tilts[k] = total(tilt), stiffness[k] = total(stiff);
            steps[k] = pulls[k] / (total(power) + 1e-30);
            misfits[k] = (total(misfit) - steps[k] * pulls[k]) / usual[k];
            if (std::hypot(total(power + excess), pulls[k]) < kAbsent * total(power) - kChance)
                misfits[k] = 1e30;
        }
        const std::vector<bool> is_sound = sound(misfits);
        if (streams_ > 1 && round) join(pulls, steps);
        double pull = 0, stiff = 1e-30, gain = 0, misfit = 0;
        for (int k = 0; k < count_; ++k) {
            const double lever = is_sound[k] * (places_[k] - fit_.middle);
            pull += lever * tilts[k], stiff += lever * lever * stiffness[k];
            gain += is_sound[k] * steps[k] * pulls[k], misfit += is_sound[k] * misfits[k];
        }
        const bool is_settled =
            gain + pull * pull / stiff < kSettled * misfit && is_sound == fit_.is_sound;
        if (round && (is_settled || round == kMostRounds - 1)) return false;
        for (int k = 0; k < count_; ++k) fit_.phases[k] += std::clamp(steps[k], -1.0, 1.0);
        fit_.creep += pull / stiff;
        fit_.is_sound = is_sound;
        weights_.assign(is_sound.begin(), is_sound.end());
        return true;
    }

    Reals usual_misfits() const {
        const double all = sum(weights_);
        const double squares =
            std::inner_product(weights_.begin(), weights_.end(), weights_.begin(), 0.0);
        const double error = streams_ / std::max(all * all / squares - streams_, 1.0);
        Reals usual;
        for (double weight : weights_)
            usual.push_back(weight > 0 ? std::max(1 - streams_ * weight / all, 0.15) : 1 + error);
        return usual;
    }

    std::vector<bool> sound(const Reals& misfits) const {
        Reals ordered = misfits;
        for (double& misfit : ordered) misfit = std::isnan(misfit) ? INFINITY : misfit;
        std::sort(ordered.begin(), ordered.end());
        const double values = antennas_ * width_;
        const double usual =
            std::max(ordered[count_ / 4], 1e-3 * values) * (kSpoiled + kChance / std::sqrt(values));
        std::vector<bool> is_sound;
        for (double misfit : misfits)
            is_sound.push_back(!(misfit > std::max(usual, ordered[streams_])));
        return is_sound;
    }

    // Gauss-Newton on the phases of the references that have weight.
    void join(const Reals& pulls, Reals& steps) const {
        Matrix<Pack> sums(count_, count_);
        CMatrix<Pack> gram, basis(streams_, count_);
        for (int column = 0; column < columns_; ++column) {
            factor(references_.col(column), gram);
            for (int k = 0; k < count_; ++k) {
                if (!fit_.is_sound[k]) continue;
                for (int s = 0; s < streams_; ++s)
                    basis(s, k) = conj(references_(k * streams_ + s, column));
                forward_solve(gram, basis.col(k));
                const Value* model = &model_(k * antennas_, column);
                sums(k, k) += 1.02 * energy(model, antennas_);
                for (int l = 0; l <= k; ++l)
                    if (fit_.is_sound[l])
                        sums(k, l) -= (dot(model, &model_(l * antennas_, column), antennas_) *
                                       dot(basis.col(k), basis.col(l), streams_))
                                          .re;
            }
        }
        Matrix<double> curvature(count_, count_);
        Reals joint = pulls;
        for (int k = 0; k < count_; ++k)
            for (int l = 0; l <= k; ++l) curvature(k, l) = total(sums(k, l)) + (k == l) * 1e-30;
        ldl(curvature);
        ldl_solve(curvature, joint.data());
        for (int k = 0; k < count_; ++k) steps[k] = fit_.is_sound[k] ? joint[k] : steps[k];
    }

    const int antennas_, streams_, count_, width_;
    const std::vector<int>& places_;
    CMatrix<Pack> heard_, references_;
    const int columns_;
    CMatrix<Pack> model_;
    std::vector<Pack> offsets_;
    std::vector<Sample> turns_;
    Reals weights_;
    ReferenceFit fit_{};
};

}  // namespace

ReferenceFit fit_references(const Grid& heard, const std::vector<int>& places,
                            const Grid& references) {
    return Fitter(heard, places, references).run();
}

}  // namespace gr::rice
