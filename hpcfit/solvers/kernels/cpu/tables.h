// The neighbour tables that neighbour_tables.py lays out, and sums over them for several members.
#pragma once

#include <algorithm>
#include <new>
#include <vector>

#include "entry.h"

constexpr int WIDTH = 16;  // particles in a slice

struct Table {
  const int *neighbours, *lengths;
  const float* weights;  // (term, size)
  long size, slices, count;

  // From three operands in a row: neighbours, lengths and weights.
  Table(XLA_FFI_Buffer** operands, long count)
      : neighbours(static_cast<int*>(operands[0]->data)),
        lengths(static_cast<int*>(operands[1]->data)),
        weights(static_cast<float*>(operands[2]->data)),
        size(operands[0]->dims[operands[0]->rank - 1]),
        slices(operands[1]->dims[operands[1]->rank - 1]),
        count(count) {}

  // Table 0 is the neighbours, and the others are each term's weights.
  INLINE void prefetch(int table, long at) const {
    __builtin_prefetch(table ? (const void*)(weights + (table - 1) * size + at) : neighbours + at, 0, 2);
  }

  int threads() const { return slices < 128 ? 1 : thread_limit; }
};

// Calls work(begin, end) for each thread's share of `total`.
template <class Work>
void share_out(const Team& team, long total, const Work& work) {
  team.run(team.size, [&](int i) { work(total * i / team.size, total * (i + 1) / team.size); });
}

// Calls use(particle, its sum for each term) over these slices. A lane is a member, so one load
// serves them all and nothing is gathered.
template <int TERMS, class Use>
INLINE void by_member(const Table t, const Vec* values, long begin, long end, Use use) {
  constexpr int AT_ONCE = 4;
  for (long first = begin * WIDTH; first < std::min(end * WIDTH, t.count); first += AT_ONCE) {
    const long slice = first / WIDTH;
    Vec own[AT_ONCE], sums[AT_ONCE][TERMS] = {};
    for (int i = 0; i < AT_ONCE; ++i) own[i] = values[std::min(first + i, t.count - 1)];
    long at = slice * (t.size / t.slices) + first % WIDTH;
    for (int slot = 0; slot < t.lengths[slice]; ++slot, at += WIDTH) {
      // The passes over a slice take turns to fetch the next one's tables.
      const int turn = first % WIDTH / AT_ONCE;
      if (turn <= TERMS) t.prefetch(turn, at + t.size / t.slices);
      for (int i = 0; i < AT_ONCE; ++i) {
        const Vec change = values[t.neighbours[at + i]] - own[i];
        for (int k = 0; k < TERMS; ++k) sums[i][k] += t.weights[k * t.size + at + i] * change;
      }
    }
    for (int i = 0; i < AT_ONCE; ++i)
      if (first + i < t.count) use(first + i, sums[i]);
  }
}
