// One Runge-Kutta step, and its discrete adjoint, as a single sweep through the grid.
//
// The grid is cut into slabs along y. Each stage trails the one before it by a slab, so stage
// values live in small rings that stay in cache, and a step reads and writes the state once.
// A thread recomputes the few slabs that it needs from its neighbours, and so waits only
// between steps.
//
// Needs FIELDS, PARAMETERS, TRANSCENDENTALS, Kinetics, BULK, WEIGHTED, COUPLED and TANGENT from the
// generated file.
// With TANGENT, the second half of the fields and of the parameters are the first half's tangents,
// and `by_weights` holds those of the weights.
#pragma once

#include "simd.h"

constexpr int NEIGHBOURS = BULK ? 6 : 8;

struct Cell {  // LANES neighbours along x
  Vec field[FIELDS];
};
struct Weights {
  Vec to[NEIGHBOURS];
};
struct Sensitivity {  // to each parameter
  Vec to[PARAMETERS];
};

struct Geometry {
  int slabs, rows, columns, vectors;  // y, z, x, and x in vectors
  float along_z, along_y, along_x, mixed;  // `mixed` is relative to along_x
  bool ring;
  const Weights* weights;
  Weights* by_weights;
  // For pick(): the neighbours of a row's first and last vectors. Lanes past the end of a row
  // neighbour only themselves.
  Ints left_first, left_last, right_last;

  long slab_size() const { return long(rows) * vectors; }
  long size() const { return slabs * slab_size(); }

  void set_ends() {
    const int last = (columns - 1) % LANES;
    for (int i = 0; i < LANES; ++i) {
      left_last[i] = i <= last ? LANES + i - 1 : LANES + i;
      right_last[i] = i < last ? i + 1 : i;
    }
    if (ring) right_last[last] = LANES;
    left_first = vectors == 1 ? left_last : lanes_from(LANES - 1);
    left_first[0] = ring ? last : LANES;
    if (vectors == 1) left_last = left_first;
  }
};

// Slabs in memory: the whole grid, or a ring that holds the latest few.
template <int KEPT>
struct Slabs {
  Cell* base;
  long stride;
  INLINE Cell* operator[](int slab) const {
    if constexpr (KEPT) return base + unsigned(slab) % KEPT * stride;
    return base + slab * stride;
  }
};

// Calls use(index in the slab, Laplacian of field F, each neighbour's excess) along one slab.
template <int F = 0, class Source, class Use>
INLINE void with_laplacian(const Geometry& g, Source source, int slab, Use use) {
  const Cell* here = source[slab];
  const Cell* below = source[slab > 0 ? slab - 1 : slab];
  const Cell* above = source[slab < g.slabs - 1 ? slab + 1 : slab];
  const Weights* weights = g.weights + (WEIGHTED ? slab * g.slab_size() : 0);
  const int vectors = g.vectors, rows = BULK ? g.rows : 1;
  const Vec along_z = splat(g.along_z), along_y = splat(g.along_y), along_x = splat(g.along_x);
  const Vec mixed = splat(g.mixed), two = splat(2.f);

  struct Column {
    Vec v, low, high, curve_y, across;  // `across` is what gets differenced along x
  };
  const auto load = [&](long i) ALWAYS {
    const Vec v = here[i].field[F], low = below[i].field[F], high = above[i].field[F];
    const Vec curve_y = (low + high) - two * v;
    return Column{v, low, high, curve_y, BULK || WEIGHTED ? v : v + mixed * curve_y};
  };

  for (int row = 0; row < rows; ++row) {
    const long first = long(row) * vectors, last = first + vectors - 1;
    const long front = row > 0 ? -vectors : 0, back = row < rows - 1 ? vectors : 0;
    const auto visit = [&](long i, const Column& p, const Column& c, const Column& n, Ints left,
                           Ints right) ALWAYS {
      const Vec west = pick(p.across, c.across, left), east = pick(c.across, n.across, right);
      Vec sum;
      Weights excess;
      if constexpr (!WEIGHTED) {
        sum = along_y * c.curve_y + along_x * ((west + east) - two * c.across);
        if constexpr (BULK)
          sum += along_z * ((here[i + front].field[F] + here[i + back].field[F]) - two * c.v);
      } else {
        const auto weigh = [&](auto... neighbour) ALWAYS {
          int k = 0;
          sum = Vec{};
          ((excess.to[k] = neighbour - c.v, sum += weights[i].to[k] * excess.to[k], ++k), ...);
        };
        if constexpr (BULK)
          weigh(here[i + front].field[F], c.low, west, east, c.high, here[i + back].field[F]);
        else
          weigh(pick(p.low, c.low, left), c.low, pick(c.low, n.low, right), west, east,
                pick(p.high, c.high, left), c.high, pick(c.high, n.high, right));
      }
      use(i, sum, excess);
    };
    const Column start = load(first);
    Column previous = load(g.ring ? last : first), current = start;
    const auto move_on = [&](long i, Ints left) ALWAYS {
      const Column next = load(i + 1);
      visit(i, previous, current, next, left, lanes_from(1));
      previous = current, current = next;
    };
    if (first < last) move_on(first, g.left_first);
    for (long i = first + 1; i < last; ++i) move_on(i, lanes_from(LANES - 1));
    visit(last, previous, current, start, g.left_last, g.right_last);
  }
}

// The two ways in which a stage's rate is used.
struct Toward {  // out = y + h k
  const Cell* y;
  Cell* out;
  Vec h;
  INLINE void operator()(long i, const Cell& k) const {
    for (int f = 0; f < FIELDS; ++f) out[i].field[f] = y[i].field[f] + h * k.field[f];
  }
};
struct Finish {  // k1 to k3 are read back from the stage values, which saves keeping their sum
  const Cell *y, *a, *b, *c;
  Cell* out;
  Vec sixth;
  INLINE void operator()(long i, const Cell& k) const {
    for (int f = 0; f < FIELDS; ++f) {
      const Vec x = y[i].field[f];
      const Vec moves = (a[i].field[f] - x) + (c[i].field[f] - x) + 2.f * (b[i].field[f] - x);
      out[i].field[f] = x + (moves * (1.f / 3) + sixth * k.field[f]);
    }
  }
};

struct Sweep {
  const Geometry& g;
  const Kinetics kinetics;
  const float h, by_diffusion;
  const int begin, end;  // this thread's slabs
  Cell* const scratch;

  static constexpr int RING_SLABS = 19;
  static constexpr int SCRATCH_SLABS = RING_SLABS + (TRANSCENDENTALS + FIELDS - 1) / FIELDS;

  INLINE bool within(int slab, int margin) const {
    return slab >= begin - margin && slab >= 0 && slab < end + margin && slab < g.slabs;
  }
  template <int KEPT>
  INLINE Slabs<KEPT> ring(int offset) const {
    return {scratch + offset * g.slab_size(), g.slab_size()};
  }

  template <class Source, class Sink>
  INLINE void stage(Source source, int slab, Sink sink) const {
    const Cell* state = source[slab];
    Cell* const of_tangent = ring<1>(RING_SLABS - 1)[0];  // only the adjoint has another use for it
    if constexpr (TANGENT)
      with_laplacian<FIELDS / 2>(g, source, slab, [&](long i, Vec laplacian, const Weights&) ALWAYS {
        of_tangent[i].field[0] = laplacian;
      });
    // In a short loop of their own, the processor overlaps these long chains for several cells.
    Vec* const known = reinterpret_cast<Vec*>(ring<1>(RING_SLABS)[0]);
    for (long i = 0, size = g.slab_size(); i < size; ++i)
      kinetics.transcendentals(state[i].field, known + i * TRANSCENDENTALS);
    with_laplacian(g, source, slab, [&](long i, Vec laplacian, const Weights& excess) ALWAYS {
      Cell k;
      kinetics.rates(state[i].field, known + i * TRANSCENDENTALS, k.field);
      k.field[0] += kinetics.diffusion * laplacian;
      if constexpr (TANGENT) {
        Vec change = of_tangent[i].field[0];
        for (int n = 0; COUPLED && n < NEIGHBOURS; ++n)
          change += g.by_weights[slab * g.slab_size() + i].to[n] * excess.to[n];
        k.field[FIELDS / 2] += kinetics.diffusion * change + by_diffusion * laplacian;
      }
      sink(i, k);
    });
  }

  template <class Source, class Sink>
  INLINE void adjoint_stage(Source source, const Cell* state, int slab, Sink sink,
                            Sensitivity* by_slab, float weight) const {
    const Cell* cotangent = source[slab];
    Sensitivity sum = {};
    const Vec share = weight * kinetics.diffusion;
    Weights* by_weights = COUPLED && within(slab, 0) ? g.by_weights + slab * g.slab_size() : nullptr;
    with_laplacian(g, source, slab, [&](long i, Vec laplacian, const Weights& excess) ALWAYS {
      if (by_weights)
        for (int n = 0; n < NEIGHBOURS; ++n)
          by_weights[i].to[n] += share * state[i].field[0] * excess.to[n];
      Cell k;
      kinetics.pull_back(state[i].field, cotangent[i].field, k.field, sum.to);
      k.field[0] += kinetics.diffusion * laplacian;
      sum.to[DIFFUSION] += state[i].field[0] * laplacian;  // the Laplacian is symmetric
      sink(i, k);
    });
    if (within(slab, 0))
      for (int p = 0; p < PARAMETERS; ++p) by_slab[slab].to[p] += weight * sum.to[p];
  }

  __attribute__((noinline)) void forward(Cell* from, Cell* to) const {
    const Sweep s = *this;  // a local copy stays in registers across the stores
    const Slabs<0> y{from, g.slab_size()}, out{to, g.slab_size()};
    const auto a = ring<4>(0), b = ring<4>(4), c = ring<4>(8);
    const Vec half = splat(h / 2), whole = splat(h), sixth = splat(h / 6);
    for (int i = begin - 3; i < end + 3; ++i) {
      if (int j = i; within(j, 3)) s.stage(y, j, Toward{y[j], a[j], half});
      if (int j = i - 1; within(j, 2)) s.stage(a, j, Toward{y[j], b[j], half});
      if (int j = i - 2; within(j, 1)) s.stage(b, j, Toward{y[j], c[j], whole});
      if (int j = i - 3; within(j, 0)) s.stage(c, j, Finish{y[j], a[j], b[j], c[j], out[j], sixth});
    }
  }

  // The adjoint of a Runge-Kutta step is a Runge-Kutta step of the transposed linearisation,
  // taken at the forward stage values in reverse order.
  __attribute__((noinline)) void backward(Cell* state, Cell* from, Cell* to,
                                          Sensitivity* sums) const {
    const Sweep s = *this;
    const Slabs<0> y{state, g.slab_size()}, m{from, g.slab_size()}, out{to, g.slab_size()};
    const auto a = ring<5>(0);
    const auto b = ring<3>(5), mb = ring<3>(8), mc = ring<3>(11);
    const auto ma = ring<4>(14);
    const auto c = ring<1>(18);
    const Vec half = splat(h / 2), whole = splat(h), sixth = splat(h / 6);
    for (int i = begin - 5; i < end + 5; ++i) {
      if (int j = i; within(j, 5)) s.stage(y, j, Toward{y[j], a[j], half});
      if (int j = i - 1; within(j, 4)) s.stage(a, j, Toward{y[j], b[j], half});
      if (int j = i - 2; within(j, 3)) {
        s.stage(b, j, Toward{y[j], c[j], whole});
        s.adjoint_stage(m, c[j], j, Toward{m[j], ma[j], half}, sums, h / 6);
      }
      if (int j = i - 3; within(j, 2))
        s.adjoint_stage(ma, b[j], j, Toward{m[j], mb[j], half}, sums, h / 3);
      if (int j = i - 4; within(j, 1))
        s.adjoint_stage(mb, a[j], j, Toward{m[j], mc[j], whole}, sums, h / 3);
      if (int j = i - 5; within(j, 0))
        s.adjoint_stage(mc, y[j], j, Finish{m[j], ma[j], mb[j], mc[j], out[j], sixth}, sums, h / 6);
    }
  }
};
