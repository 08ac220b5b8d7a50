// Writes a packet of version 2. docs/packets.md specifies it.
#include "lengths.h"

namespace gr::rice {
namespace {

constexpr int kMagic = 0xB, kLengthBits = 2;

// The codes of python/rice/feedback/bits.py.
class Writer {
public:
    std::string bytes;

    void fixed(unsigned value, int width) {
        for (int bit = width - 1; bit >= 0; --bit) push(value >> bit & 1);
    }
    void unary(int value) {
        for (int i = 0; i <= value; ++i) push(i == value);
    }
    void golomb(int value, int low_bits) {
        unary(value >> low_bits);
        fixed(value, low_bits);
    }
    void exp_golomb(int value, int low_bits) {
        const int width = bit_length(value + (1 << low_bits)) - 1;
        unary(width - low_bits);
        fixed(value + (1 << low_bits), width);
    }
    void with_sign(int value, int low_bits) { exp_golomb(folded(value), low_bits); }

private:
    void push(bool bit) {
        if (count_ % 8 == 0) bytes.push_back(0);
        bytes.back() |= bit << (7 - count_++ % 8);
    }

    int count_ = 0;
};

void write_paths(const PathFields& paths, bool has_remainder, Writer& out) {
    const int count = paths.levels.size();
    out.unary(has_remainder);
    out.exp_golomb(count, kCountBits);
    if (count == 0) return;
    out.with_sign(paths.levels[0] - kUnitLevel, kLevelBits);
    if (has_remainder)
        out.exp_golomb(sum_of(paths.widths) / (count * kPrecisionStep), kPrecisionBits);
    for (int k = 1; k < count; ++k) out.unary(paths.levels[k - 1] - paths.levels[k]);
    for (std::size_t i = 0; i < paths.values.size(); ++i)
        out.fixed(paths.values[i], paths.widths[i]);
}

void write_sparse(const std::vector<int>& values, Writer& out) {
    const SparseCode code(values);
    out.fixed(code.count, bit_length(values.size()));
    out.exp_golomb(code.size_bits, 0);
    int gap = 0;
    for (const int value : values) {
        if (code.lists(value)) out.golomb(gap, code.gap_bits);
        gap = code.lists(value) ? 0 : gap + 1;
    }
    for (const int value : values) {
        if (value == 0) continue;
        out.golomb(std::abs(value) - 1, code.size_bits);
        out.fixed(value < 0, 1);
    }
}

void write_remainder(const Remainder& remainder, int rx, Writer& out) {
    out.fixed(remainder.arrival.has_value(), 1);
    if (const auto& arrival = remainder.arrival) {
        out.exp_golomb(arrival->width - 1, kArrivalWidthBits);
        out.fixed(arrival->largest, bit_length(rx - 1));
        for (const int value : arrival->values) out.fixed(value, arrival->width);
    }
    out.with_sign(remainder.exponent, kExponentBits);
    write_sparse(remainder.values, out);
}

// CRC-16 with the polynomial 0x1021.
unsigned checksum(const std::string& bytes, unsigned sum) {
    for (const unsigned char byte : bytes) {
        sum ^= byte << 8;
        for (int bit = 0; bit < 8; ++bit) sum = (sum << 1 ^ (sum >> 15 ? 0x1021 : 0)) & 0xFFFF;
    }
    return sum;
}

}  // namespace

std::string write_packet(const Heading& heading, const Contents& contents, int rx) {
    Writer out;
    out.fixed(kMagic << 4 | heading.seed % 16, 8);
    out.fixed(heading.sequence, 8);
    out.fixed(0, kLengthBits);
    out.fixed(heading.trusted, 1);
    out.fixed(heading.error, 4);
    write_paths(contents.paths, contents.remainder.has_value(), out);
    if (contents.remainder) write_remainder(*contents.remainder, rx, out);
    out.bytes[2] |= (out.bytes.size() + 2) % (1 << kLengthBits) << (8 - kLengthBits);
    const unsigned sum = checksum(out.bytes, heading.seed);
    return out.bytes + static_cast<char>(sum >> 8) + static_cast<char>(sum);
}

}  // namespace gr::rice
