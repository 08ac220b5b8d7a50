#include <gnuradio/rice/data.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "data/viterbi.h"

namespace gr::rice {
namespace {

constexpr float kStepsPerNat = 8;
constexpr std::size_t kBatch = 256;  // Values whose soft bits are worked out together.

std::uint32_t coded_bits(const Mapping& mapping) {
    if (mapping.bits < 2 || mapping.bits > 8 || mapping.bits % 2 || mapping.bytes >> 26)
        throw std::invalid_argument("a value has 2, 4, 6 or 8 bits, and a block under 64 MB");
    return 2 * (8 * mapping.bytes + kMemory);
}

// The eight coded bits of four data bits, by those and the kMemory before them.
constexpr auto kNibbles = [] {
    std::array<std::array<std::uint8_t, 8>, 16 << kMemory> table{};
    for (unsigned history = 0; history < table.size(); ++history)
        for (int i = 0; i < 8; ++i) table[history][i] = coded_bit(history >> (3 - i / 2), i % 2);
    return table;
}();

// For parts in units of half the points' distance, each `fold` bits away from the finest. It
// leaves them folded for the next.
void soft_bits(float* parts, const float* weights, std::size_t count, int fold,
               std::int16_t* soft) {
    const float size = 1 << fold;
    for (std::size_t i = 0; i < count; ++i) {
        const float away = std::abs(parts[i]), within = away < 2 * size - 1 ? away : 2 * size - 1;
        const float passed = static_cast<int>(within / 2);
        const float ratio = weights[i] * (passed + 1) * (away - passed) + 0.5f;
        const float held = ratio < kMostSoft ? ratio : kMostSoft;
        soft[i] = static_cast<std::int16_t>(std::copysign(ratio == ratio ? held : 0, parts[i]));
        parts[i] = size - away;
    }
}

}  // namespace

void encode_block(const Mapping& mapping, std::string_view block, const std::complex<float>* points,
                  std::complex<float>* values) {
    const std::uint32_t count = coded_bits(mapping);
    if (block.size() != mapping.bytes) throw std::invalid_argument("the block has another size");
    std::vector<std::uint8_t> coded(16 * (block.size() + 1));
    unsigned history = 0;
    for (std::size_t i = 0; i <= block.size(); ++i) {
        history = history << 8 | (i < block.size() ? static_cast<std::uint8_t>(block[i]) : 0);
        std::memcpy(&coded[16 * i], &kNibbles[(history >> 4) % kNibbles.size()], 8);
        std::memcpy(&coded[16 * i + 8], &kNibbles[history % kNibbles.size()], 8);
    }
    const std::int32_t* source = mapping.sources;
    for (std::size_t i = 0; i < mapping.values; ++i) {
        unsigned word = mapping.masks[i] & ((1 << mapping.bits) - 1);
        for (int bit = 0; bit < mapping.bits; ++bit)
            word ^= coded[std::min<std::uint32_t>(*source++, count)] << bit;
        values[i] = points[word];
    }
}

std::string decode_block(const Mapping& mapping, const std::complex<float>* values,
                         const float* precisions) {
    const std::uint32_t count = coded_bits(mapping);
    const int folds = mapping.bits / 2;
    const std::int32_t* sources = mapping.sources;
    const float unit = std::sqrt(1.5f / ((1 << mapping.bits) - 1));
    std::vector<std::int16_t> soft(count + kSpareSoft);
    for (std::size_t first = 0; first < mapping.values; first += kBatch) {
        const std::size_t some = std::min(kBatch, mapping.values - first);
        float parts[2 * kBatch], weights[2 * kBatch];
        for (std::size_t i = 0; i < some; ++i) {
            parts[2 * i] = values[first + i].real() * (1 / unit);
            parts[2 * i + 1] = values[first + i].imag() * (1 / unit);
            const float weight = 4 * kStepsPerNat * unit * unit * precisions[first + i];
            weights[2 * i] = weights[2 * i + 1] = weight > 0 ? weight : 0;
        }
        for (int fold = 0; fold < folds; ++fold) {
            std::int16_t ratios[2 * kBatch];
            soft_bits(parts, weights, 2 * some, folds - 1 - fold, ratios);
            const std::uint8_t *masks = mapping.masks + first, real = 1 << fold,
                               imaginary = real << folds;
            for (std::size_t i = 0; i < some; ++i) {
                ratios[2 * i] *= masks[i] & real ? -1 : 1;
                ratios[2 * i + 1] *= masks[i] & imaginary ? -1 : 1;
            }
            // The place beyond the code takes the bits that carry nothing.
            const std::int32_t* source = sources + 2 * folds * first + fold;
            for (std::size_t i = 0; i < 2 * some; ++i, source += folds)
                soft[std::min<std::uint32_t>(*source, count)] += ratios[i];
        }
    }
    return viterbi(std::move(soft), mapping.bytes);
}

}  // namespace gr::rice
