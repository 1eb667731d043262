// One Runge-Kutta or Euler step, and its discrete adjoint, as a single sweep through the grid.
//
// The grid is cut into slabs along y, and the sweep takes a band of them at a time. Each stage
// trails the one before it by a slab, so stage values live in small rings that stay in cache, and
// a step reads and writes the state once. A thread recomputes the few slabs that it needs from its
// neighbours, and so waits only between steps.
//
// Needs FIELDS, PARAMETERS, TRANSCENDENTALS, Kinetics, BULK, WEIGHTED, COUPLED, TANGENT and EULER
// from the generated file.
// With TANGENT, the second half of the fields and of the parameters are the first half's tangents,
// and `by_weights` holds those of the weights.
#pragma once

#include "stencil.h"
#include "voltage_table.h"

struct Sensitivity {  // to each parameter
  Vec to[PARAMETERS];
};

// A whole grid, or a ring of its latest slabs, whose number is a power of two.
struct Slabs {
  Cell* cells;
  int mask = -1;

  INLINE Cell* at(int slab, long size) const { return cells + (slab & mask) * size; }
};

// The two ways in which a stage's rate is used. Each gives a function of a slab's index and rate.
struct Toward {  // out = y + h k
  Slabs start, result;
  float h;

  INLINE auto in(int slab, long size) const {
    const Cell* y = start.at(slab, size);
    return [y, out = result.at(slab, size), h = h](long i, const Cell& k) ALWAYS {
      for (int f = 0; f < FIELDS; ++f) out[i].field[f] = y[i].field[f] + h * k.field[f];
    };
  }
};
struct Finish {  // k1 to k3 are read back from the stage values, which saves keeping their sum
  Slabs start, first, second, third, result;
  float sixth;

  INLINE auto in(int slab, long size) const {
    const Cell *y = start.at(slab, size), *a = first.at(slab, size);
    const Cell *b = second.at(slab, size), *c = third.at(slab, size);
    return [=, out = result.at(slab, size), sixth = sixth](long i, const Cell& k) ALWAYS {
      for (int f = 0; f < FIELDS; ++f) {
        const Vec x = y[i].field[f];
        const Vec moves = (a[i].field[f] - x) + (c[i].field[f] - x) + 2.f * (b[i].field[f] - x);
        out[i].field[f] = x + (moves * (1.f / 3) + sixth * k.field[f]);
      }
    };
  }
};

class Sweep {
 public:
  const Geometry& g;
  const Kinetics& kinetics;
  const float h, by_diffusion;
  const int begin, end;  // this thread's slabs
  Cell* const scratch;
  const VoltageTable* table;  // or null

  static long scratch_size(const Geometry& g) {
    return (WORK_SLABS + 6 * ring_slabs(band(g) + 4)) * g.slab_size();  // at most
  }

#if EULER
  APART void forward(Cell* from, Cell* to) const {
    const long size = g.slab_size();
    const float step = h;
    for (int j = begin; j < end; ++j) {
      const Beside slab = beside(g, {from}, j);
      Cell* const out = to + j * size;  // holds the reaction's rates at first
      react(kinetics, table, slab.here, out, size);
      with_diffusion(slab, [&](long i, const auto& diffuse) ALWAYS {
        diffuse(out[i]);
        for (int f = 0; f < FIELDS; ++f)
          out[i].field[f] = slab.here[i].field[f] + step * out[i].field[f];
      });
    }
  }

  void backward(Cell* state, Cell* from, Cell* to, Sensitivity* sums) const {
    adjoint_stage({from}, {state}, {begin, end}, Toward{{from}, {to}, h}, sums, h, from);
  }
#else
  APART void forward(Cell* from, Cell* to) const {
    Cell* memory = scratch + WORK_SLABS * g.slab_size();
    const Slabs y{from}, a = ring(memory, 3), b = ring(memory, 2), c = ring(memory, 2);
    const long half = band(g) * g.slab_size() / 2;
    for (int i = begin - 3; i < end + 3; i += band(g)) {
      const Cell *y_soon = next_band(from, i + 1, 4), *to_soon = next_band(to, i - 3, 0);
      stage(y, span(i, 3), Toward{y, a, h / 2}, to_soon);
      stage(a, span(i - 1, 2), Toward{y, b, h / 2}, to_soon + half);
      stage(b, span(i - 2, 1), Toward{y, c, h}, y_soon);
      stage(c, span(i - 3, 0), Finish{y, a, b, c, {to}, h / 6}, y_soon + half);
    }
  }

  // The adjoint of a Runge-Kutta step is a Runge-Kutta step of the transposed linearisation,
  // taken at the forward stage values in reverse order.
  APART void backward(Cell* state, Cell* from, Cell* to, Sensitivity* sums) const {
    Cell* memory = scratch + WORK_SLABS * g.slab_size();
    const Slabs y{state}, a = ring(memory, 4), b = ring(memory, 2), c = ring(memory, 0);
    const Slabs m{from}, ma = ring(memory, 3), mb = ring(memory, 2), mc = ring(memory, 2);
    const long half = band(g) * g.slab_size() / 2;
    for (int i = begin - 5; i < end + 5; i += band(g)) {
      const Cell *y_soon = next_band(state, i + 1, 6), *m_soon = next_band(from, i - 1, 4);
      const Cell* to_soon = next_band(to, i - 5, 0);
      stage(y, span(i, 5), Toward{y, a, h / 2}, to_soon);
      stage(a, span(i - 1, 4), Toward{y, b, h / 2}, to_soon + half);
      stage(b, span(i - 2, 3), Toward{y, c, h}, y_soon);
      adjoint_stage(m, c, span(i - 2, 3), Toward{m, ma, h / 2}, sums, h / 6, y_soon);
      adjoint_stage(ma, b, span(i - 3, 2), Toward{m, mb, h / 2}, sums, h / 3, y_soon + half);
      adjoint_stage(mb, a, span(i - 4, 1), Toward{m, mc, h}, sums, h / 3, m_soon);
      const Finish finish{m, ma, mb, mc, {to}, h / 6};
      adjoint_stage(mc, y, span(i - 5, 0), finish, sums, h / 6, m_soon + half);
    }
  }
#endif

 private:
  struct Span {
    int first, last;  // and not the last itself
  };
  // For a tangent's Laplacian, and for the transcendental functions of one slab.
  static constexpr int WORK_SLABS = 1 + !EULER * (TRANSCENDENTALS + FIELDS - 1) / FIELDS;

  // A stage that has only a few vectors to do spends a third of its time on starting and ending.
  static INLINE int band(const Geometry& g) {
    return g.slab_size() <= 16 ? 12 : g.slab_size() < 64 ? 4 : 1;
  }
  static INLINE int ring_slabs(int needed) {
    return needed < 2 ? 1 : 1 << (32 - __builtin_clz(needed - 1));
  }

  // For a band, and so many slabs before it.
  INLINE Slabs ring(Cell*& memory, int earlier) const {
    const int slabs = ring_slabs(band(g) + earlier);
    memory += slabs * g.slab_size();
    return {memory - slabs * g.slab_size(), slabs - 1};
  }

  // The part of a band that lies within the grid, and within `margin` of this thread's slabs.
  INLINE Span span(int first, int margin) const {
    return {most(first, most(begin - margin, 0)),
            least(first + band(g), least(end + margin, g.slabs))};
  }
  static INLINE int most(int a, int b) { return a > b ? a : b; }
  static INLINE int least(int a, int b) { return a < b ? a : b; }

  // It stays within the margin, as fetching a slab would take it from the thread that needs it.
  INLINE const Cell* next_band(const Cell* cells, int first, int margin) const {
    const int slab = least(first + band(g), end + margin - band(g));
    return cells + most(slab, begin - margin) * g.slab_size();
  }

  // Fetches half of a cell, so that two stages bring a band that is needed soon out of memory.
  static INLINE void fetch(const Cell* soon, long i) {
    if (EULER) return;  // its arithmetic takes far longer than memory does
    const char* half = reinterpret_cast<const char*>(soon) + i * (sizeof(Cell) / 2);
    for (unsigned at = 0; at < sizeof(Cell) / 2; at += 64) __builtin_prefetch(half + at, 0, 2);
  }

  static INLINE Beside beside(const Geometry& g, const Slabs& slabs, int slab) {
    const long size = g.slab_size();
    return {slabs.at(most(slab - 1, 0), size), slabs.at(slab, size),
            slabs.at(least(slab + 1, g.slabs - 1), size), slab * size};
  }

  // Calls use(index in the slab, a function that adds that cell's diffusion to its rates).
  template <class Use>
  INLINE void with_diffusion(const Beside slab, Use use) const {
    const Vec diffusion = g.unit * kinetics.diffusion;
    Cell* const of_tangent = scratch;
    if constexpr (TANGENT)
      with_laplacian<FIELDS / 2>(g, slab, [&](long i, Vec laplacian, const Weights&) ALWAYS {
        of_tangent[i].field[0] = laplacian;
      });
    with_laplacian(g, slab, [&](long i, Vec laplacian, const Weights& excess) ALWAYS {
      use(i, [&](Cell& k) ALWAYS {
        k.field[0] += diffusion * laplacian;
        if constexpr (TANGENT) {
          Vec change = of_tangent[i].field[0];
          for (int n = 0; COUPLED && n < NEIGHBOURS; ++n)
            change += g.by_weights[slab.first + i].to[n] * excess.to[n];
          k.field[FIELDS / 2] += diffusion * change + by_diffusion * laplacian;
        }
      });
    });
  }

#if !EULER
  // Local copies stay in registers across the stores.
  template <class Sink>
  APART void stage(Slabs states, Span slabs, const Sink& given, const Cell* soon) const {
    const Kinetics local = kinetics;
    const Sink sinks = given;
    const long size = g.slab_size();
    Vec* const known = reinterpret_cast<Vec*>(scratch + size);
    for (int j = slabs.first; j < slabs.last; ++j, soon += size / 2) {
      const Beside slab = beside(g, states, j);
      const auto sink = sinks.in(j, size);
      // In a short loop of their own, the processor overlaps these long chains for several cells.
      for (long i = 0; i < size; ++i)
        local.transcendentals(slab.here[i].field, known + i * TRANSCENDENTALS);
      with_diffusion(slab, [&](long i, const auto& diffuse) ALWAYS {
        fetch(soon, i);
        Cell k;
        local.rates(slab.here[i].field, known + i * TRANSCENDENTALS, k.field);
        diffuse(k);
        sink(i, k);
      });
    }
  }
#endif

  template <class Sink>
  APART void adjoint_stage(Slabs cotangents, Slabs states, Span slabs, const Sink& given,
                           Sensitivity* sums, float weight, const Cell* soon) const {
    const Kinetics local = kinetics;
    const Sink sinks = given;
    const Vec diffusion = g.unit * local.diffusion, share = weight * diffusion;
    const long size = g.slab_size();
    for (int j = slabs.first; j < slabs.last; ++j, soon += size / 2) {
      const Beside slab = beside(g, cotangents, j);
      const Cell* state = states.at(j, size);
      const auto sink = sinks.in(j, size);
      const bool is_own = j >= begin && j < end;  // the margins' sensitivities are another's
      Sensitivity sum;
      for (Vec& each : sum.to) each = splat(0);
      with_laplacian(g, slab, [&](long i, Vec laplacian, const Weights& excess) ALWAYS {
        fetch(soon, i);
        for (int n = 0; COUPLED && is_own && n < NEIGHBOURS; ++n)
          g.by_weights[slab.first + i].to[n] += share * state[i].field[0] * excess.to[n];
        Cell k;
        local.pull_back(state[i].field, slab.here[i].field, k.field, sum.to);
        k.field[0] += diffusion * laplacian;
        sum.to[DIFFUSION] += state[i].field[0] * laplacian;  // the Laplacian is symmetric
        sink(i, k);
      });
      for (int p = 0; is_own && p < PARAMETERS; ++p) sums[j].to[p] += weight * sum.to[p];
    }
  }
};
