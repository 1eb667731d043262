// Looks up the costly terms of a model's rates that depend on the voltage alone.
//
// Wherever a straight line between two rows would not do, as at a jump, beside a pole or beyond the
// ends, they are computed after all.
//
// Needs the Kinetics of ionic_source.py. Runge-Kutta kernels have an empty stand-in.
#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "stencil.h"

#if EULER
// Where lane i comes from, in one `half` of a round of a transposition. Each is one instruction.
constexpr int source_lane(int distance, int half, int i) {
  if (distance < 4) return (i & ~3) + 2 * (i & 1) + half + (i & 2) / 2 * LANES;
  return i + half * distance + (i & distance ? LANES - distance : 0);
}

template <int DISTANCE = 1, int... I>
INLINE void transpose(Vec* square, std::integer_sequence<int, I...> lanes) {
  for (int i = 0; i < LANES; ++i) {
    if (i & DISTANCE) continue;
    const Vec a = square[i], b = square[i + DISTANCE];
    square[i] = pick(a, b, Ints{source_lane(DISTANCE, 0, I)...});
    square[i + DISTANCE] = pick(a, b, Ints{source_lane(DISTANCE, 1, I)...});
  }
  if constexpr (2 * DISTANCE < LANES) transpose<2 * DISTANCE>(square, lanes);
}
INLINE void transpose(Vec* square) { transpose(square, std::make_integer_sequence<int, LANES>{}); }

class VoltageTable {
 public:
  static constexpr int ROWS = 2048, GROUPS = (TRANSCENDENTALS + LANES - 1) / LANES;
  static constexpr int COLUMNS = GROUPS * LANES;

  // Null where it would not pay. It is kept, since a stimulus makes a call of each step.
  static const VoltageTable* of(const Kinetics& kinetics, const float* parameters, long cells) {
    if (!GROUPS || cells < ROWS) return nullptr;
    static thread_local std::unique_ptr<VoltageTable> kept;
    if (!kept || !std::equal(parameters, parameters + PARAMETERS, kept->parameters_)) {
      if (!kept) kept = std::make_unique<VoltageTable>();
      std::copy_n(parameters, PARAMETERS, kept->parameters_);
      kept->fill(kinetics);
    }
    return kept->is_mostly_smooth_ ? kept.get() : nullptr;
  }

  // Gathering is slow, so each lane loads its own rows, and the results are transposed.
  INLINE void look_up(const Kinetics& kinetics, Vec v, Vec* known) const {
    Vec place = v * (1 / SPACING) + float(AT_REST);
    place = place > 0.f ? place : Vec{};  // also if it is not a number
    place = place < float(ROWS - 2) ? place : splat(ROWS - 2);
    const Ints row = __builtin_convertvector(place, Ints);
    const Vec beyond = place - __builtin_convertvector(row, Vec);
    bool is_rough = false;
    for (int i = 0; i < LANES; ++i) is_rough |= is_rough_[row[i]];
#pragma GCC unroll 4
    for (int group = 0; group < GROUPS; ++group) {
      Vec square[LANES];
      for (int i = 0; i < LANES; ++i) {
        const Vec* below = rows_ + row[i] * GROUPS + group;
        square[i] = below[0] + beyond[i] * (below[GROUPS] - below[0]);
      }
      transpose(square);
#pragma GCC unroll 16  // or it becomes a call of memcpy
      for (int i = 0; i < LANES; ++i) known[group * LANES + i] = square[i];
    }
    if (__builtin_expect(is_rough, 0)) compute_rough_lanes(kinetics, v, row, known);
  }

 private:
  static constexpr int AT_REST = 384;  // so the rows reach 0.3 of a beat's height past each end
  static constexpr float SPACING = Kinetics::BEAT_HEIGHT / (ROWS - 2 * AT_REST);
  static constexpr float TOLERANCE = 1e-4f;
  static constexpr float NEARBY = 64;  // rows, whose change is a term's scale where it crosses zero

  void fill(const Kinetics& kinetics) {
    for (int first = 0; first < ROWS; first += LANES) {
      const Vec v = __builtin_convertvector(lanes_from(first - AT_REST), Vec) * SPACING;
      Vec columns[COLUMNS + 1] = {};
      kinetics.transcendentals(&v, columns);
      for (int group = 0; group < GROUPS; ++group) {
        Vec* square = columns + group * LANES;
        transpose(square);
        for (int i = 0; i < LANES; ++i) rows_[(first + i) * GROUPS + group] = square[i];
      }
    }
    bool was_bent = true;
    for (int row = 0; row < ROWS; ++row) {
      const bool is_bent = row + 2 >= ROWS || bends_at(row + 1);
      is_rough_[row] = was_bent || is_bent;
      was_bent = is_bent;
    }
    const long rough = std::count(is_rough_ + AT_REST, is_rough_ + ROWS - AT_REST, true);
    is_mostly_smooth_ = rough < (ROWS - 2 * AT_REST) / 4;
  }

  bool bends_at(int row) const {
    Ints is_straight = ~Ints{};
    for (const Vec* x = rows_ + row * GROUPS; x < rows_ + (row + 1) * GROUPS; ++x) {
      const auto size = [](Vec a) { return vmax(a, -a); };
      const Vec error = size(x[-GROUPS] - 2.f * x[0] + x[GROUPS]) / 8.f;
      const Vec scale = size(x[0]) + NEARBY / 2 * size(x[GROUPS] - x[-GROUPS]);
      is_straight &= error - TOLERANCE * scale <= 0.f;  // and so finite
    }
    for (int i = 1; i < LANES; ++i) is_straight[0] &= is_straight[i];
    return !is_straight[0];
  }

  // The others keep theirs, so that a cell's rates do not depend on which cells share its vector.
  APART void compute_rough_lanes(const Kinetics& kinetics, Vec v, Ints row, Vec* known) const {
    Vec exact[COLUMNS + 1];
    kinetics.transcendentals(&v, exact);
    Ints is_rough;
    for (int i = 0; i < LANES; ++i) is_rough[i] = is_rough_[row[i]];
    for (int k = 0; k < TRANSCENDENTALS; ++k) known[k] = is_rough ? exact[k] : known[k];
  }

  Vec rows_[ROWS * GROUPS + 1];
  bool is_rough_[ROWS];  // from each row to the next
  bool is_mostly_smooth_;
  float parameters_[PARAMETERS];
};

// The reaction's rates `k` of so many cells. The `table` may be null.
APART void react(const Kinetics& kinetics, const VoltageTable* table, const Cell* y, Cell* k,
                 long size) {
  constexpr int TOGETHER = TANGENT ? 1 : 2;  // more would overflow the registers
  Vec known[TOGETHER][VoltageTable::COLUMNS + 1];
  for (long i = 0, count; i < size; i += count) {
    count = i + TOGETHER <= size ? TOGETHER : 1;
    for (int n = 0; n < count; ++n)
      table ? table->look_up(kinetics, y[i + n].field[0], known[n])
            : kinetics.transcendentals(y[i + n].field, known[n]);
    if (count == TOGETHER)
      kinetics.rates<TOGETHER>(y + i, known, k + i);
    else
      kinetics.rates<1>(y + i, known, k + i);
  }
}
#else
struct VoltageTable {
  static const VoltageTable* of(const Kinetics&, const float*, long) { return nullptr; }
};
#endif
