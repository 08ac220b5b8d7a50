#include "data/viterbi.h"

#include <algorithm>
#include <array>
#include <utility>

#include "linalg/lanes.h"

namespace gr::rice {
namespace {

using Metrics = std::int16_t __attribute__((vector_size(sizeof(Pack))));
using Choices = std::uint16_t __attribute__((vector_size(sizeof(Pack))));
constexpr int kWidth = sizeof(Metrics) / 2, kStates = 1 << kMemory, kHalf = kStates / 2 / kWidth;

// Two paths differ by at most kSpread. In a run, the metrics grow by at most 2 kMostSoft a step.
constexpr int kRun = 16, kSpread = 4 * kMemory * kMostSoft;
static_assert(kSpread + 2 * kRun * kMostSoft <= INT16_MAX && 2 * kRun <= kSpareSoft);

// For each new state, by its last bit and then its others: a bit for each step of a run, the
// newest lowest, that says whether its best path came from the upper half of the states.
struct Run {
    Choices upper[2][kHalf];
};

// Half of each, taken in turns.
template <int From, std::size_t... I>
Metrics zipped(Metrics a, Metrics b, std::index_sequence<I...>) {
    return shuffled<(From + I / 2 + I % 2 * kWidth)...>(a, b);
}

std::vector<Run> forward(const std::int16_t* soft, std::size_t steps) {
    Metrics signs[2][kHalf], metrics[2 * kHalf];
    for (int state = 0; state < kStates / 2; ++state)
        for (int output : {0, 1})
            signs[output][state / kWidth][state % kWidth] = 2 * coded_bit(2 * state, output) - 1;
    for (Metrics& some : metrics) some = Metrics{} - kSpread;
    metrics[0][0] = 0;

    constexpr auto lanes = std::make_index_sequence<kWidth>();
    std::vector<Run> runs((steps + kRun - 1) / kRun);
    for (Run& kept : runs) {
        Run run{};
        for (int step = 0; step < kRun; ++step, soft += 2) {
            const Metrics first = Metrics{} + soft[0], second = Metrics{} + soft[1];
            Metrics next[2 * kHalf];
#pragma GCC unroll 4
            for (int i = 0; i < kHalf; ++i) {
                // Both polynomials have the first and the last tap, so four branches share this.
                const Metrics branch = signs[0][i] * first + signs[1][i] * second;
                Metrics best[2];
#pragma GCC unroll 2
                for (int bit = 0; bit < 2; ++bit) {
                    const Metrics lower = bit ? metrics[i] - branch : metrics[i] + branch;
                    const Metrics upper =
                        bit ? metrics[kHalf + i] + branch : metrics[kHalf + i] - branch;
                    best[bit] = upper > lower ? upper : lower;
                    run.upper[bit][i] += run.upper[bit][i] - Choices(upper > lower);
                }
                next[2 * i] = zipped<0>(best[0], best[1], lanes);
                next[2 * i + 1] = zipped<kWidth / 2>(best[0], best[1], lanes);
            }
#pragma GCC unroll 8
            for (int i = 0; i < 2 * kHalf; ++i) metrics[i] = next[i];
        }
        kept = run;
        const std::int16_t level = metrics[0][0];
        for (Metrics& some : metrics) some -= level;
    }
    return runs;
}

}  // namespace

std::string viterbi(std::vector<std::int16_t> soft, std::size_t bytes) {
    const std::size_t steps = 8 * bytes + kMemory;
    soft.resize(2 * steps + kSpareSoft);
    for (std::int16_t& value : soft)
        value = value > kMostSoft ? kMostSoft : value < -kMostSoft ? -kMostSoft : value;
    const std::vector<Run> runs = forward(soft.data(), steps);

    // Going back from the state 0, each choice is the data bit of kMemory steps before. `place`
    // is the state with its last bit first, which is how a run holds them.
    std::string block(bytes, 0);
    unsigned place = 0;
    for (std::size_t byte = bytes; byte--;) {
        unsigned bits = 0;
        for (int bit = 0; bit < 8; ++bit) {
            const std::size_t step = 8 * byte + 7 - bit + kMemory;
            const auto* choices = reinterpret_cast<const std::uint16_t*>(&runs[step / kRun]);
            const unsigned upper = choices[place] >> (~step % kRun) & 1;
            place = (place % 2 * (kStates / 2) + place % (kStates / 2) / 2) | upper * (kStates / 4);
            bits |= upper << bit;
        }
        block[byte] = static_cast<char>(bits);
    }
    return block;
}

}  // namespace gr::rice
