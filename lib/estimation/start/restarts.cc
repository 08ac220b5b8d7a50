#include "restarts.h"

#include "rivals.h"

namespace gr::rice {
namespace {

constexpr double kLoose = 0.2, kTight = 1e-4;
constexpr double kProgress = 0.5;
constexpr int kMinRestarts = 8, kMaxIdle = 100, kUsualIdle = 4, kMaxLoneIdle = 8;

struct Move {
    int dropped;
    bool rematched;
};
constexpr Move kFirstMove{0, true}, kMoves[]{{1, true}, {2, false}, {2, true}, {3, true}};

void remove_path(Candidate& fit, int k) {
    const int last = fit.count() - 1;
    for (int axis = 0; axis < 3; ++axis) fit.paths.steps(axis, k) = fit.paths.steps(axis, last);
    fit.paths.resize(last);
}

}  // namespace

Restarts::Restarts(const Plan& plan)
    : plan_(plan),
      refiner_(plan),
      peaks_(plan),
      rematcher_(plan, peaks_),
      lines_(plan, peaks_),
      evidence_(plan) {}

const Paths<double>& Restarts::run(const CMatrix<double>& frame, double noise_var,
                                   const Factoriser<double>& factoriser,
                                   const Paths<double>& algebraic, const Paths<double>* previous,
                                   int count) {
    frame_ = &frame;
    factoriser_ = &factoriser;
    noise_var_ = noise_var;
    random_ = 1;
    refiner_.begin(frame, noise_var);
    start(algebraic, previous, count);
    walk();
    untangle();
    const int whole = best_.count();
    if (!plan_.paths && find_smaller()) drop_ghosts();
    rival_error = 0;
    for (std::size_t i = 0; i < met_count_ && best_.count() == whole; ++i) {
        const double excess = advantage(best_, met_[i]);
        rival_error =
            std::max(rival_error, rice::rival_error(plan_, best_.paths, met_[i].paths, excess));
    }
    refiner_.refine(best_, kTight);
    return best_.paths;
}

void Restarts::walk() {
    current_ = best_;
    met_count_ = 0;
    remember(best_);
    for (int restarts = 0, idle = 0; idle < patience(); ++restarts) {
        if (restarts >= kMinRestarts && refiner_.work > plan_.budget) break;
        const double slack = 0.5 * idle;
        trial_ = current_;
        shake(trial_, idle, slack);
        const double change = advantage(trial_, current_);
        if (!plan_.paths && change > -plan_.path_cost && std::abs(change) > kProgress) {
            settle_count(trial_);
        }
        remember(trial_);
        const double gain = advantage(trial_, best_);
        idle = gain > kProgress ? 0 : idle + 1;
        if (gain > 0) best_ = trial_;
        if (gain > -slack) current_ = trial_;
    }
}

void Restarts::untangle() {
    refiner_.model.place(*frame_, best_.paths);
    for (const Paths<double>& paths : lines_.find(refiner_.model, best_)) {
        trial_.paths = paths;
        trial_.misfit = best_.misfit;
        refiner_.refine(trial_, kLoose);
        grow(trial_, plan_.paths);
        remember(trial_);
        if (advantage(trial_, best_) > 0) best_ = trial_;
    }
}

void Restarts::grow(Candidate& fit, int count) {
    while (fit.count() < count) {
        add_path(fit, 0);
        refiner_.refine(fit, kLoose);
    }
    if (!plan_.paths) settle_count(fit);
}

void Restarts::remember(const Candidate& fit) {
    if (met_count_ == met_.size()) met_.emplace_back();
    met_[met_count_++] = fit;
}

bool Restarts::find_smaller() {
    const int count = best_.count();
    const double limit = best_.misfit + plan_.prior.ghost_share;
    smaller_.resize(plan_.capacity);
    for (Candidate& fit : smaller_) fit.paths.resize(0);
    if (count < 2) return false;
    trial_ = best_;
    refiner_.evaluate(trial_, trial_.misfit);
    if (refiner_.model.worth(weakest_path(trial_), trial_.paths) > plan_.prior.ghost_worth)
        return false;
    while (trial_.count() > 1) {
        remove_path(trial_, weakest_path(trial_));
        refiner_.refine(trial_, kLoose);
        if (trial_.misfit > limit) break;
        smaller_[trial_.count()] = trial_;
    }
    trial_.paths.resize(0);
    refiner_.evaluate(trial_, 1);
    for (int size = 1; size < count; ++size) {
        add_path(trial_, 0);
        trial_.misfit = best_.misfit;
        refiner_.refine(trial_, kLoose);
        Candidate& found = smaller_[size];
        if (trial_.misfit < (found.count() ? found.misfit : limit)) found = trial_;
    }
    return true;
}

// python/rice/estimation/start/ghosts.py explains this and the next.
void Restarts::drop_ghosts() {
    double least = explanation_cost(best_, true);
    for (Candidate& fit : smaller_) {
        const double cost = fit.count() ? explanation_cost(fit, false) : INFINITY;
        if (cost < least) {
            least = cost;
            best_ = fit;
        }
    }
}

double Restarts::explanation_cost(const Candidate& fit, bool whole) {
    evidence_.begin(*frame_, noise_var_, fit.paths, fit.paths.gain.col(0));
    double least = INFINITY;
    for (const Hypothesis& hypothesis : evidence_.weigh(plan_.prior.faults)) {
        if (hypothesis.count == fit.count() && (whole || hypothesis.strength > 0)) {
            least = std::min(least, hypothesis.cost);
        }
    }
    return least +
           (whole ? 0 : plan_.prior.ghost_penalty + plan_.prior.ghost_share_penalty * fit.misfit);
}

void Restarts::start(const Paths<double>& algebraic, const Paths<double>* previous, int count) {
    auto consider = [&](Candidate& fit) {
        refiner_.evaluate(fit, 1e-3);
        if (advantage(fit, best_) > 0) std::swap(best_, fit);
    };
    best_.paths = trial_.paths = algebraic;
    consider(best_);
    if (plan_.samples[0] > 1) {
        for (int axis : {1, 2}) {
            const int samples = plan_.samples[axis];
            scratch_.resize(samples, 1);
            for (int k = 0; k < algebraic.count(); ++k) {
                for (int n = 0; n < samples; ++n)
                    scratch_(n) = conj(factoriser_->factor[axis](n, k));
                trial_.paths.steps(axis, k) =
                    peaks_.step(axis, peaks_.match(axis, scratch_.col(0)));
            }
        }
        consider(trial_);
    }
    if (previous) {
        trial_.paths = *previous;
        consider(trial_);
    }
    refiner_.refine(best_, kLoose);
    grow(best_, count);
    if (plan_.paths) return;
    resized_.paths.resize(0);
    adopt_if_better(best_);
}

void Restarts::shake(Candidate& fit, int idle, double slack) {
    const Move move = idle ? kMoves[(idle - 1) % std::size(kMoves)] : kFirstMove;
    const int count = fit.count(), dropped = std::min(move.dropped, count);
    for (int i = 0; i < dropped; ++i) remove_path(fit, draw(fit.count()));
    for (int i = 0; i < dropped; ++i) {
        refiner_.evaluate(fit, fit.misfit);
        add_path(fit, i ? 0 : draw(4));
    }
    if (move.rematched) {
        refiner_.model.place(*frame_, fit.paths);
        rematcher_.run(*frame_, refiner_.model, 1 + draw(2), fit.paths);
    }
    refiner_.refine(fit, kLoose, cost_to_beat(best_, count) + slack);
}

void Restarts::settle_count(Candidate& fit) {
    while (fit.count() < plan_.capacity) {
        resized_ = fit;
        add_path(resized_, 0);
        if (!adopt_if_better(fit)) break;
    }
    refiner_.evaluate(fit, fit.misfit);
    while (fit.count() > 0) {
        resized_ = fit;
        remove_path(resized_, weakest_path(fit));
        if (!adopt_if_better(fit)) break;
    }
}

bool Restarts::adopt_if_better(Candidate& fit) {
    refiner_.refine(resized_, kLoose, cost_to_beat(fit, resized_.count()));
    const bool better = advantage(resized_, fit) > 0;
    if (better) std::swap(fit, resized_);
    return better;
}

void Restarts::add_path(Candidate& fit, int rank) {
    refiner_.work += plan_.peak_work;
    refiner_.model.subtract(fit.paths, scratch_);
    const auto& peaks = peaks_.find(scratch_, rank ? 0.4f : 1.0f);
    const auto& cell = peaks[rank % peaks.size()].cell;
    const int k = fit.count();
    fit.paths.resize(k + 1);
    for (int axis = 0; axis < 3; ++axis) fit.paths.steps(axis, k) = peaks_.step(axis, cell[axis]);
}

int Restarts::weakest_path(const Candidate& fit) {
    int weakest = 0;
    double least = INFINITY;
    for (int k = 0; k < fit.count(); ++k) {
        const double worth = refiner_.model.worth(k, fit.paths);
        if (worth < least) {
            least = worth;
            weakest = k;
        }
    }
    return weakest;
}

double Restarts::patience() const {
    const int count = best_.count();
    if (count == 0 || best_.misfit < 10 * kNoiseFloor) return 0;
    const double spare = spare_values(plan_, count), level = best_.misfit / spare;
    double score;
    if (noise_var_ >= 0) {
        score = std::log(level / (noise_var_ + kTiny)) * std::sqrt(spare);
    } else {
        const double tail = std::min<double>(factoriser_->tail_size(count), spare / 2.5);
        if (tail == 0) return kMaxIdle;
        score = std::log(level / factoriser_->tail_variance(count, 0)) /
                std::sqrt(1 / tail - 1 / spare);
    }
    if (!plan_.paths) score += 1;
    const double most = count == 1 ? kMaxLoneIdle : kMaxIdle;
    return std::min(1 + kUsualIdle * std::exp(std::min(score, std::log(most))), most);
}

double Restarts::penalty(int count) const {
    return count ? plan_.first_path_cost + (count - 1) * plan_.path_cost : 0;
}

double Restarts::advantage(const Candidate& fit, const Candidate& rival) const {
    const double spare = spare_values(plan_, std::max(fit.count(), rival.count()));
    return refiner_.cost(rival, spare) + penalty(rival.count()) - refiner_.cost(fit, spare) -
           penalty(fit.count());
}

double Restarts::cost_to_beat(const Candidate& rival, int count) const {
    return refiner_.cost(rival, spare_values(plan_, count)) + penalty(rival.count()) -
           penalty(count);
}

int Restarts::draw(int count) {
    random_ = random_ * 1664525u + 1013904223u;
    return static_cast<int>((random_ >> 16) % count);
}

}  // namespace gr::rice
