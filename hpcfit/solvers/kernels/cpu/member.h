// One member's run over some frames: its memory, its threads, and its checkpoints.
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <new>

#include "kept_steps.h"
#include "packing.h"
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
  const float* state;         // (fields, z, y, x)
  const float* constants;     // the parameters, then the step
  const float* coefficients;  // along z, y and x, mixed, whether x is a ring, and a Box's margins
  const float* weights;       // (neighbours, z, y, x), if WEIGHTED; then any tangents
  int steps, frames;
  float* later;     // the state after each frame; an adjoint reads all but the last
  Ticket* tickets;  // for each frame's kept steps; null if no gradient follows
  // Of an adjoint alone:
  const float* cotangents;  // of `later`
  float *earlier, *sensitivity, *by_weights;
};

class Member {
 public:
  Member(const Operands& operands, const int64_t* space, const Team& team, int threads)
      : operands_(operands),
        kinetics_(operands.constants),
        team_(team),
        box_(space[0], space[1], space[2], operands.coefficients + 5),
        cells_(box_.cells()) {
    const float* c = operands.coefficients;
    const int z = box_.size[0], y = box_.size[1], x = box_.size[2];
    const float unit = WEIGHTED ? 1 : c[2];
    const int vectors = (x + LANES - 1) / LANES;
    g_ = Geometry{y, z, x, vectors, unit, c[0] / unit, c[1] / unit, c[3] / unit, c[4] != 0};
    g_.set_ends();
    shares_ = shares(z, y, x, threads);
  }

  // Smaller shares spend more on their margins and on waiting than they save.
  static int shares(long z, long y, long x, int threads) {
    const long cells = z * y * ((x + LANES - 1) / LANES * LANES);
    const long worthwhile = cells / 2048 < y / 12 ? cells / 2048 : y / 12;
    return worthwhile < 1 ? 1 : worthwhile < threads ? worthwhile : threads;
  }

  void advance() {
    const int steps = operands_.steps, frames = operands_.frames;
    if (operands_.tickets) memset(operands_.tickets, 0, frames * sizeof(Ticket));
    for (int frame = 0; frame < frames; ++frame) {
      if (steps < 1 || box_.is_empty())
        memcpy(at(operands_.later, frame), operands_.state, FIELDS * cells_ * sizeof(float));
      else
        box_.copy_outside(operands_.state, FIELDS, at(operands_.later, frame));
    }
    if (steps < 1 || box_.is_empty()) return;
    allocate(0);
    const size_t bytes = steps * g_.size() * sizeof(Cell);
    const auto tape_for = [&](int frame) {
      const bool lasts = (frames - frame) * bytes <= KeptSteps::MOST_BYTES;
      const bool is_wanted = ADJOINT && operands_.tickets && frame < frames && steps > 1;
      return is_wanted && lasts ? kept_steps.borrow(bytes) : KeptSteps::Block{};
    };
    KeptSteps::Block block = tape_for(0);
    Cell* from = block.memory ? static_cast<Cell*>(block.memory) : current_;
    each_share([&](const Packing& slabs) {
      slabs.pack(operands_.state, FIELDS, from, true);
      pack_weights(slabs);
    });
    for (int frame = 0; frame < frames; ++frame) {
      const KeptSteps::Block next = tape_for(frame + 1);
      for (int left = steps - 1; left >= 0; --left) {
        Cell* to = from == current_ ? spare_ : current_;
        if (left && block.memory) to = from + g_.size();
        if (!left && next.memory) to = static_cast<Cell*>(next.memory);
        each_sweep([&](const Sweep& sweep, const Packing& slabs) {
          sweep.forward(from, to);
          if (!left) slabs.unpack(to, FIELDS, at(operands_.later, frame));
        });
        from = to;
      }
      if (block.memory) operands_.tickets[frame] = kept_steps.keep(block);
      block = next;
    }
  }

#if ADJOINT
  void pull_back() {
    const int steps = operands_.steps, frames = operands_.frames;
    // Only a block has cells outside its box, and it takes one frame at a time, with no coupling.
    if (box_.is_empty()) {
      memset(operands_.sensitivity, 0, PARAMETERS * sizeof(float));
      memcpy(operands_.earlier, operands_.cotangents, FIELDS * cells_ * sizeof(float));
      return;
    }
    box_.copy_outside(operands_.cotangents, FIELDS, operands_.earlier);
    int tape = steps < TAPE_STEPS ? steps : TAPE_STEPS;
    for (int rest = steps; rest > TAPE_STEPS; rest = (rest + 1) / 2) ++tape;
    allocate(tape < 1 ? 1 : tape);
    each_share([&](const Packing& slabs) {
      pack_weights(slabs);
      slabs.pack(at(operands_.cotangents, frames - 1), FIELDS, current_);
      for (int frame = frames - 2; frame >= 0 && steps < 1; --frame)
        slabs.add(at(operands_.cotangents, frame), FIELDS, current_);
      const long count = slabs.end - slabs.begin, size = g_.slab_size();
      memset(sums_ + slabs.begin, 0, count * sizeof(Sensitivity));
      if (COUPLED) memset(g_.by_weights + slabs.begin * size, 0, count * size * sizeof(Weights));
    });
    for (int frame = frames - 1; frame >= 0 && steps > 0; --frame) {
      const float* cotangent = frame ? at(operands_.cotangents, frame - 1) : nullptr;
      if (const auto block = kept_steps.claim(operands_.tickets[frame]); block.memory) {
        retreat(static_cast<Cell*>(block.memory), steps, cotangent);
        kept_steps.give_back(block);
        continue;
      }
      const float* start = frame ? at(operands_.later, frame - 1) : operands_.state;
      each_share([&](const Packing& slabs) { slabs.pack(start, FIELDS, tape_, true); });
      replay(tape_, steps, cotangent);
    }
    report_sensitivity();
    each_share([&](const Packing& slabs) {
      slabs.unpack(current_, FIELDS, operands_.earlier);
      if (COUPLED) slabs.unpack(g_.by_weights, NEIGHBOURS, operands_.by_weights);
    });
  }
#endif

 private:
  static constexpr int TAPE_STEPS = 32;

  template <class T>
  T* at(T* states, int frame) const {
    return states + frame * FIELDS * cells_;
  }

  void allocate(int tape) {
    static thread_local Workspace workspace;
    const long rings = shares_ * Sweep::scratch_size(g_);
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
    table_ = VoltageTable::of(kinetics_, operands_.constants, cells_);
  }

  void pack_weights(const Packing& slabs) const {
    if (WEIGHTED) slabs.pack(operands_.weights, NEIGHBOURS, weights_);
    if (TANGENT && COUPLED)
      slabs.pack(operands_.weights + NEIGHBOURS * cells_, NEIGHBOURS, g_.by_weights);
  }

  template <class Work>
  void each_share(const Work& work) const {
    team_.deal(shares_, g_.slabs, false,
               [&](int, int begin, int end) { work(Packing{g_, box_, begin, end}); });
  }

  template <class Work>
  void each_sweep(const Work& work) const {
    const float* c = operands_.constants;
    const float by_diffusion = TANGENT ? c[PARAMETERS / 2 + DIFFUSION] * g_.unit : 0;
    team_.deal(shares_, g_.slabs, true, [&](int share, int begin, int end) {
      Cell* scratch = rings_ + share * Sweep::scratch_size(g_);
      work(Sweep{g_, kinetics_, c[PARAMETERS], by_diffusion, begin, end, scratch, table_},
           Packing{g_, box_, begin, end});
    });
  }

#if ADJOINT
  // Leaves `from` as it is, and may overwrite spare_.
  void step(Cell* from, Cell* to, int steps) {
    for (int left = steps; left > 0; --left) {
      Cell* next = left % 2 ? to : spare_;
      each_sweep([&](const Sweep& sweep, const Packing&) { sweep.forward(from, next); });
      from = next;
    }
  }

  // Carries the cotangent in current_ back over the steps on a `tape`, and adds any `earlier` one.
  void retreat(Cell* tape, int steps, const float* earlier) {
    for (int i = steps - 1; i >= 0; --i) {
      each_sweep([&](const Sweep& sweep, const Packing& slabs) {
        sweep.backward(tape + i * g_.size(), current_, spare_, sums_);
        if (!i && earlier) slabs.add(earlier, FIELDS, spare_);
      });
      Cell* done = spare_;
      spare_ = current_, current_ = done;
    }
  }

  // The same from the first state alone, which tops the tape. Longer runs are halved, so memory
  // grows with the logarithm of their length.
  void replay(Cell* start, int steps, const float* earlier) {
    const long size = g_.size();
    if (steps > TAPE_STEPS) {
      step(start, start + size, steps / 2);
      replay(start + size, steps - steps / 2, nullptr);
      return replay(start, steps / 2, earlier);
    }
    for (int i = 1; i < steps; ++i) step(start + (i - 1) * size, start + i * size, 1);
    retreat(start, steps, earlier);
  }

  // Summed slab by slab, so that the bits do not depend on the number of threads.
  void report_sensitivity() const {
    typedef double Doubles __attribute__((vector_size(8 * LANES)));
    for (int p = 0; p < PARAMETERS; ++p) {
      Doubles lanes = {};
      for (int j = 0; j < g_.slabs; ++j) lanes += __builtin_convertvector(sums_[j].to[p], Doubles);
      double total = 0;
      for (int lane = 0; lane < LANES; ++lane) total += lanes[lane];
      operands_.sensitivity[p] = p == DIFFUSION ? total * g_.unit : total;
    }
  }
#endif

  const Operands operands_;
  const Kinetics kinetics_;
  const Team& team_;
  const Box box_;
  const long cells_;
  Geometry g_;
  int shares_;
  Cell *tape_, *current_, *spare_, *rings_;
  Weights* weights_;
  Sensitivity* sums_;
  const VoltageTable* table_;
};
