// Moves slabs between XLA's arrays, (count, z, y, x), and the sweeps' own: (y, vector, z, count).
#pragma once

#include <string.h>

#include "stencil.h"

// The part of XLA's arrays that is swept. A block of a split grid may reach beyond the tissue.
struct Box {
  long whole[3], first[3], size[3];  // along z, y and x

  // `beyond` counts the cells before and after the box, axis by axis.
  Box(long z, long y, long x, const float* beyond) : whole{z, y, x} {
    for (int axis = 0; axis < 3; ++axis) {
      first[axis] = beyond[2 * axis];
      size[axis] = whole[axis] - first[axis] - long(beyond[2 * axis + 1]);
    }
  }

  bool is_empty() const { return size[0] < 1 || size[1] < 1 || size[2] < 1; }
  long cells() const { return whole[0] * whole[1] * whole[2]; }
  long offset(long k, long z, long y) const {
    return ((k * whole[0] + first[0] + z) * whole[1] + first[1] + y) * whole[2] + first[2];
  }

  // Cells outside the box stay as they are, and so do their cotangents.
  void copy_outside(const float* from, int count, float* to) const {
    if (size[0] * size[1] * size[2] == cells()) return;
    long done = 0;
    const auto copy_until = [&](long end) {
      if (end > done) memcpy(to + done, from + done, (end - done) * sizeof(float));
    };
    for (long k = 0; k < count; ++k)
      for (long z = 0; z < size[0]; ++z)
        for (long y = 0; y < size[1]; ++y)
          copy_until(offset(k, z, y)), done = offset(k, z, y) + size[2];
    copy_until(count * cells());
  }
};

struct Packing {
  const Geometry& g;
  const Box& box;
  const int begin, end;  // slabs

  // Lanes past the end of a row are zero, or `repeat` its last cell: rates may have a pole at zero.
  void pack(const float* plain, int count, void* packed, bool repeat = false) const {
    each_vector(count, [&](long offset, long index, int cells) ALWAYS {
      static_cast<Vec*>(packed)[index] = load(plain + offset, cells, repeat);
    });
  }

  void add(const float* plain, int count, void* packed) const {
    each_vector(count, [&](long offset, long index, int cells) ALWAYS {
      static_cast<Vec*>(packed)[index] += load(plain + offset, cells, false);
    });
  }

  void unpack(const void* packed, int count, float* plain) const {
    each_vector(count, [&](long offset, long index, int cells) ALWAYS {
      const Vec* in = static_cast<const Vec*>(packed) + index;
      if (cells == LANES)
        memcpy(plain + offset, in, sizeof(Vec));
      else
        memcpy(plain + offset, in, cells * sizeof(float));
    });
  }

 private:
  static INLINE Vec load(const float* plain, int cells, bool repeat) {
    Vec whole;
    if (cells == LANES) return memcpy(&whole, plain, sizeof whole), whole;
    Vec part = splat(repeat ? plain[cells - 1] : 0);
    return memcpy(&part, plain, cells * sizeof(float)), part;
  }

  // Calls move(offset in the plain array, index when packed, how many cells the vector has).
  // Slab by slab, so that each packed one is written whole while it is in cache.
  template <class Move>
  INLINE void each_vector(int count, Move move) const {
    const long whole = g.columns / LANES, rest = g.columns % LANES;
    const long rows = g.rows, vectors = g.vectors;
    const Box local = box;
    for (long slab = begin; slab < end; ++slab)
      for (long row = 0; row < rows; ++row)
        for (long k = 0; k < count; ++k) {
          const long offset = local.offset(k, row, slab);
          const long index = (slab * vectors * rows + row) * count + k, stride = rows * count;
          for (long i = 0; i < whole; ++i) move(offset + i * LANES, index + i * stride, LANES);
          if (rest) move(offset + whole * LANES, index + whole * stride, rest);
        }
  }
};
