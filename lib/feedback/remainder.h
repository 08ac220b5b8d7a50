// Any matrix in a given number of bits.
// python/rice/feedback/remainder.py takes the same steps, and explains them.
#pragma once

#include "rounding.h"

namespace gr::rice {

// Puts `paths` and the best remainder for `matrix` into `best`, if that lowers its error.
bool improve_with_remainder(const Elements& elements, int bits, const PathFields& paths,
                            const Channel& matrix, Contents& best);

}  // namespace gr::rice
