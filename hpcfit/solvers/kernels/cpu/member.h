// One member's run over many steps: its memory, its threads, and its checkpoints.
#pragma once

#include <stdlib.h>
#include <string.h>

#include <new>

#include "team.h"
#include "wavefront.h"

// Memory that a thread keeps between calls, because fresh pages cost more than a step.
class Workspace {
 public:
  ~Workspace() { free(memory_); }
  void reserve(size_t bytes) {
    if (bytes > size_) {
      free(memory_);
      size_ = 0;
      memory_ = static_cast<char*>(aligned_alloc(128, (bytes + 127) / 128 * 128));
      if (!memory_) throw std::bad_alloc();
      size_ = bytes;
    }
    used_ = 0;
  }
  template <class T>
  T* take(long count) {
    used_ += count * sizeof(T);
    return reinterpret_cast<T*>(memory_ + used_) - count;
  }

 private:
  char* memory_ = nullptr;
  size_t size_ = 0, used_ = 0;
};

// The operands of one member, as row-major arrays.
struct Operands {
  const float* state;        // (fields, z, y, x)
  const float* constants;    // the parameters, then the step
  const float* coefficients; // along z, y and x, mixed, and whether x is a ring
  const float* weights;      // (neighbours, z, y, x), if WEIGHTED; then any tangents
  int steps;
  const float* cotangent;    // null in a forward run
  float *result, *sensitivity, *by_weights;
};

class Member {
 public:
  Member(const Operands& operands, int z, int y, int x, const Team& team, int threads)
      : operands_(operands), kinetics_(operands.constants), team_(team) {
    const float* c = operands.coefficients;
    g_ = Geometry{y, z, x, (x + LANES - 1) / LANES, c[0], c[1], c[2], c[3] / c[2], c[4] != 0};
    g_.set_ends();
    // Smaller shares spend more on their margins and on waiting than they save.
    const long worthwhile = g_.size() * LANES / 2048 < y / 12 ? g_.size() * LANES / 2048 : y / 12;
    shares_ = worthwhile < 1 ? 1 : worthwhile < threads ? worthwhile : threads;
  }

  void run() {
    const int steps = operands_.steps;
    int tape = 0;
    if (operands_.cotangent) {
      tape = steps < TAPE_STEPS ? steps : TAPE_STEPS;
      for (int rest = steps; rest > TAPE_STEPS; rest = (rest + 1) / 2) ++tape;
    }
    allocate(tape + 1);
    each_share([&](int, int begin, int end) {
      pack(operands_.state, FIELDS, tape_, begin, end, true);
      if (WEIGHTED) pack(operands_.weights, NEIGHBOURS, weights_, begin, end);
      if (TANGENT && COUPLED) {
        const long cells = long(g_.slabs) * g_.rows * g_.columns;
        pack(operands_.weights + NEIGHBOURS * cells, NEIGHBOURS, g_.by_weights, begin, end);
      }
      if (!operands_.cotangent) return;
      pack(operands_.cotangent, FIELDS, current_, begin, end);
      memset(sums_ + begin, 0, (end - begin) * sizeof(Sensitivity));
      if (COUPLED)
        memset(g_.by_weights + begin * g_.slab_size(), 0,
               (end - begin) * g_.slab_size() * sizeof(Weights));
    });
    if (operands_.cotangent) {
      pull_back(tape_, steps);
      report_sensitivity();
    } else {
      advance(tape_, current_, steps);
    }
    each_share([&](int, int begin, int end) {
      unpack(steps ? current_ : unchanged(), FIELDS, operands_.result, begin, end);
      if (operands_.by_weights) unpack(g_.by_weights, NEIGHBOURS, operands_.by_weights, begin, end);
    });
  }

 private:
  static constexpr int TAPE_STEPS = 32;

  Cell* unchanged() const { return operands_.cotangent ? current_ : tape_; }

  void allocate(int tape) {
    static thread_local Workspace workspace;
    const long rings = shares_ * Sweep::SCRATCH_SLABS * g_.slab_size();
    const long weights = WEIGHTED ? g_.size() : 0;
    workspace.reserve(((tape + 2) * g_.size() + rings) * sizeof(Cell) +
                      (1 + COUPLED) * weights * sizeof(Weights) + g_.slabs * sizeof(Sensitivity));
    tape_ = workspace.take<Cell>(tape * g_.size());
    current_ = workspace.take<Cell>(g_.size());
    spare_ = workspace.take<Cell>(g_.size());
    rings_ = workspace.take<Cell>(rings);
    g_.weights = weights_ = workspace.take<Weights>(weights);
    g_.by_weights = workspace.take<Weights>(COUPLED * weights);
    sums_ = workspace.take<Sensitivity>(g_.slabs);
  }

  template <class Work>
  void each_share(const Work& work) const {
    team_.run(shares_, [&](int share) {
      work(share, g_.slabs * share / shares_, g_.slabs * (share + 1) / shares_);
    });
  }

  Sweep sweep(int share, int begin, int end) const {
    Cell* scratch = rings_ + share * Sweep::SCRATCH_SLABS * g_.slab_size();
    const float* c = operands_.constants;
    return {g_, kinetics_, c[PARAMETERS], TANGENT ? c[PARAMETERS / 2 + DIFFUSION] : 0, begin, end, scratch};
  }

  // Leaves `from` as it is, and may overwrite spare_.
  void advance(Cell* from, Cell* to, int steps) {
    for (int left = steps; left > 0; --left) {
      Cell* next = left % 2 ? to : spare_;
      each_share([&](int share, int begin, int end) { sweep(share, begin, end).forward(from, next); });
      from = next;
    }
  }

  // Carries the cotangent in current_ back over `steps` steps that begin at `start`, the top of
  // the tape. Longer runs are halved, so memory grows with the logarithm of their length.
  void pull_back(Cell* start, int steps) {
    const long size = g_.size();
    if (steps > TAPE_STEPS) {
      advance(start, start + size, steps / 2);
      pull_back(start + size, steps - steps / 2);
      return pull_back(start, steps / 2);
    }
    for (int i = 1; i < steps; ++i) advance(start + (i - 1) * size, start + i * size, 1);
    for (int i = steps - 1; i >= 0; --i) {
      each_share([&](int share, int begin, int end) {
        sweep(share, begin, end).backward(start + i * size, current_, spare_, sums_);
      });
      Cell* done = spare_;
      spare_ = current_, current_ = done;
    }
  }

  // Summed slab by slab, so that the bits do not depend on the number of threads.
  void report_sensitivity() const {
    typedef double Doubles __attribute__((vector_size(8 * LANES)));
    for (int p = 0; p < PARAMETERS; ++p) {
      Doubles lanes = {};
      for (int j = 0; j < g_.slabs; ++j) lanes += __builtin_convertvector(sums_[j].to[p], Doubles);
      double total = 0;
      for (int lane = 0; lane < LANES; ++lane) total += lanes[lane];
      operands_.sensitivity[p] = total;
    }
  }

  // Calls move(offset of a row in the plain array, index of its first vector when packed).
  template <class Move>
  INLINE void each_row(int count, int begin, int end, Move move) const {
    for (long slab = begin; slab < end; ++slab)
      for (long row = 0; row < g_.rows; ++row)
        for (long k = 0; k < count; ++k)
          move(((k * g_.rows + row) * g_.slabs + slab) * g_.columns,
               (slab * g_.rows + row) * g_.vectors * count + k);
  }

  // Lanes past the end of a row are zero, or `repeat` its last cell: rates may have a pole at zero.
  void pack(const float* plain, int count, void* packed, int begin, int end,
            bool repeat = false) const {
    const int whole = g_.columns / LANES, rest = g_.columns % LANES;
    each_row(count, begin, end, [&](long offset, long index) {
      Vec* out = static_cast<Vec*>(packed) + index;
      for (int i = 0; i < whole; ++i) memcpy(out + i * count, plain + offset + i * LANES, sizeof(Vec));
      if (!rest) return;
      out[whole * count] = splat(repeat ? plain[offset + g_.columns - 1] : 0);
      memcpy(out + whole * count, plain + offset + whole * LANES, rest * sizeof(float));
    });
  }

  void unpack(const void* packed, int count, float* plain, int begin, int end) const {
    const int whole = g_.columns / LANES, rest = g_.columns % LANES;
    each_row(count, begin, end, [&](long offset, long index) {
      const Vec* in = static_cast<const Vec*>(packed) + index;
      float* out = plain + offset;
      for (int i = 0; i < whole; ++i) memcpy(out + i * LANES, in + i * count, sizeof(Vec));
      if (rest) memcpy(out + whole * LANES, in + whole * count, rest * sizeof(float));
    });
  }

  const Operands operands_;
  const Kinetics kinetics_;
  const Team& team_;
  Geometry g_;
  int shares_;
  Cell *tape_, *current_, *spare_, *rings_;
  Weights* weights_;
  Sensitivity* sums_;
};
