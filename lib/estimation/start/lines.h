// New starts for paths that differ along one transmit axis only.
// python/rice/estimation/start/lines.py takes the same steps, and explains them.
#pragma once

#include "peaks.h"
#include "refine.h"

namespace gr::rice {

class LineStarts {
public:
    LineStarts(const Plan& plan, const PeakFinder& peaks) : plan_(plan), peaks_(peaks) {}

    // `model` is placed at `fit`.
    const std::vector<Paths<double>>& find(Model<double>& model, const Candidate& fit) {
        starts_.clear();
        for (int axis : {1, 2}) {
            if (plan_.elements[axis] <= plan_.samples[axis]) continue;
            for (int leader = 0; leader < fit.count(); ++leader) {
                if (!find_line(model, fit.paths, axis, leader)) continue;
                project(model, fit.paths, axis, leader);
                add_starts(fit.paths, axis, leader);
            }
        }
        return starts_;
    }

private:
    static constexpr double kAlike = 0.8, kLeastShare = 0.02;
    static constexpr int kPairs = 3;

    // Marks the paths in line with `leader`. False unless it leads a line that matters.
    bool find_line(const Model<double>& model, const Paths<double>& paths, int axis, int leader) {
        auto likeness = [&](int along, int k) {
            const CMatrix<double>& r = model.response[along];
            const double sizes = energy(r.col(leader), r.rows()) * energy(r.col(k), r.rows());
            return norm(dot(r.col(leader), r.col(k), r.rows())) / (sizes + kTiny);
        };
        double beside = 0, total = 0;
        in_line_.resize(paths.count());
        for (int k = 0; k < paths.count(); ++k) {
            const double power = norm(paths.gain(k));
            in_line_[k] = likeness(0, k) * likeness(3 - axis, k) > kAlike;
            if (in_line_[k] && power > norm(paths.gain(leader))) return false;
            if (in_line_[k] && k != leader) beside += power;
            total += power;
        }
        return in_line_[leader] && beside > kLeastShare * total;
    }

    // along_ = the frame without the other paths, matched to the leader on the other two axes.
    void project(Model<double>& model, const Paths<double>& paths, int axis, int leader) {
        others_ = paths;
        for (int k = 0; k < paths.count(); ++k) {
            if (in_line_[k]) others_.gain(k) = {};
        }
        model.subtract(others_, heard_);
        along_.zero(plan_.samples[axis], 1);
        for (int m = 0, i = 0; m < plan_.samples[0]; ++m) {
            for (int y = 0; y < plan_.samples[2]; ++y) {
                for (int x = 0; x < plan_.samples[1]; ++x, ++i) {
                    const Scalar across = model.response[3 - axis](axis == 1 ? y : x, leader);
                    along_(axis == 1 ? x : y)
                        .add(conj(model.response[0](m, leader) * across), heard_(i));
                }
            }
        }
    }

    void add_starts(const Paths<double>& paths, int axis, int leader) {
        score_pairs(axis);
        const int cells = plan_.grid[axis];
        for (int found = 0; found < kPairs; ++found) {
            const int best = std::max_element(scores_.col(0), scores_.col(cells)) - scores_.col(0);
            if (!(scores_(best) > 0)) break;
            const int pair[] = {best / cells, best % cells};
            scores_(best) = 0;
            Paths<double>& start = starts_.emplace_back();
            auto append = [&](int k) {
                start.resize(start.count() + 1);
                std::copy_n(paths.steps.col(k), 3, start.steps.col(start.count() - 1));
            };
            for (int k = 0; k < paths.count(); ++k) {
                if (!in_line_[k]) append(k);
            }
            for (int cell : pair) {
                append(leader);
                start.steps(axis, start.count() - 1) = peaks_.step(axis, cell);
            }
        }
    }

    // scores_ = what each pair of cells explains of along_ where that is a local maximum, else 0.
    void score_pairs(int axis) {
        const int cells = plan_.grid[axis], samples = plan_.samples[axis];
        matched_.resize(cells, 1);
        for (int a = 0; a < cells; ++a)
            matched_(a) = dot(peaks_.response(axis, a), along_.col(0), samples);
        explained_.zero(cells, cells);
        for (int a = 0; a < cells; ++a) {
            for (int b = a + 1; b < cells; ++b) {
                const Scalar overlap =
                    dot(peaks_.response(axis, b), peaks_.response(axis, a), samples);
                const double more =
                    norm(matched_(b) - overlap * matched_(a)) / (1 + 1e-3 - norm(overlap));
                explained_(a, b) = explained_(b, a) = norm(matched_(a)) + more;
            }
        }
        scores_.zero(cells, cells);
        for (int a = 0; a < cells; ++a) {
            for (int b = a + 1; b < cells; ++b) {
                bool is_peak = true;
                for (int i = 0; i < 9 && is_peak; ++i) {
                    is_peak = explained_(b, a) >= explained_((b + cells + i / 3 - 1) % cells,
                                                             (a + cells + i % 3 - 1) % cells);
                }
                if (is_peak) scores_(b, a) = explained_(b, a);
            }
        }
    }

    const Plan& plan_;
    const PeakFinder& peaks_;
    std::vector<char> in_line_;
    std::vector<Paths<double>> starts_;
    Paths<double> others_;
    CMatrix<double> heard_, along_, matched_;
    Matrix<double> explained_, scores_;
};

}  // namespace gr::rice
