// Whole Strang steps on particles, forward only, with a member in each lane.
//
// Operands: state (batch..., fields, count); constants (batch..., CONSTANTS), which are the
// parameters, then D_ani, the step and the number of steps; and the tables. Result: the later state.
// Needs FIELDS, CONSTANTS, DIFFUSION and Reaction from the generated file.
#pragma once

#include "tables.h"

namespace {

constexpr int ALONG = CONSTANTS - 3, STEP = CONSTANTS - 2, STEPS = CONSTANTS - 1;

struct Hidden {
  Vec field[FIELDS];  // the first is unused: the voltage is kept apart, for its neighbours to read
};

template <class React>
INLINE void react(Vec v, Vec& later, Hidden& hidden, React half_step) {
  Vec y[FIELDS], out[FIELDS];
  for (int f = 0; f < FIELDS; ++f) y[f] = f ? hidden.field[f] : v;
  half_step(y, out);
  for (int f = 1; f < FIELDS; ++f) hidden.field[f] = out[f];
  later = out[0];
}

void run_lanes(const Table& t, const Team& team, const float* const* states,
               const float* const* constants, int lanes, float* const* results) {
  static thread_local std::vector<Vec> kept;
  if (long(kept.size()) < (FIELDS + 2) * t.count) kept.resize((FIELDS + 2) * t.count);
  Vec *v = kept.data(), *trial = v + t.count, p[CONSTANTS];
  Hidden* hidden = reinterpret_cast<Hidden*>(trial + t.count);
  float most = 0;
  for (int lane = 0; lane < LANES; ++lane) {
    for (int k = 0; k < CONSTANTS; ++k) p[k][lane] = constants[lane % lanes][k];
    most = std::max(most, p[STEPS][lane]);
  }
  const auto each_value = [&](const auto& move) {
    share_out(team, t.count, [&](long a, long b) {
      for (long i = a; i < b; ++i)
        for (int f = 0; f < FIELDS; ++f) move(f * t.count + i, f ? hidden[i].field[f] : v[i]);
    });
  };
  each_value([&](long at, Vec& x) {
    x = Vec{};
    for (int lane = 0; lane < lanes; ++lane) x[lane] = states[lane][at];
  });
  for (int step = 0; step < most; ++step) {
    p[STEP] = p[STEPS] > float(step) ? p[STEP] : Vec{};  // a member that is done stands still
    const Reaction reaction(p);
    const Vec across = p[STEP] * p[DIFFUSION], along = p[STEP] * p[ALONG];
    share_out(team, t.count, [&](long a, long b) {
      for (long i = a; i < b; ++i)
        react(v[i], v[i], hidden[i], [&](Vec* y, Vec* out) ALWAYS { reaction.before(y, out); });
    });
    share_out(team, t.slices, [&](long a, long b) {
      by_member<2>(t, v, a, b, [&](long i, const Vec* sums) ALWAYS {
        trial[i] = v[i] + across * sums[0] + along * sums[1];
      });
    });
    share_out(team, t.slices, [&](long a, long b) {
      by_member<2>(t, trial, a, b, [&](long i, const Vec* sums) ALWAYS {
        v[i] = 0.5f * (v[i] + trial[i] + across * sums[0] + along * sums[1]);
      });
      for (long i = a * WIDTH; i < std::min(b * WIDTH, t.count); ++i)
        react(v[i], v[i], hidden[i], [&](Vec* y, Vec* out) ALWAYS { reaction.after(y, out); });
    });
  }
  each_value([&](long at, Vec& x) {
    for (int lane = 0; lane < lanes; ++lane) results[lane][at] = x[lane];
  });
}

}  // namespace

bool compute(const XLA_FFI_CallFrame* frame) try {
  auto** args = reinterpret_cast<XLA_FFI_Buffer**>(frame->args.args);
  auto* result = *reinterpret_cast<XLA_FFI_Buffer**>(frame->rets.rets);
  const Batch batch{result, int(result->rank - 2)};
  const Table table(args + 2, result->dims[result->rank - 1]);
  const Team team(table.threads());
  const float *states[LANES], *constants[LANES];
  float* results[LANES];
  int lanes = 0;
  for (long member = 0; member < batch.members(); ++member) {
    states[lanes] = batch.at<float>(args[0], member);
    constants[lanes] = batch.at<float>(args[1], member);
    results[lanes] = batch.at<float>(result, member);
    if (constants[lanes][STEPS] > 0)
      ++lanes;
    else
      std::copy_n(states[lanes], FIELDS * table.count, results[lanes]);
    if (lanes == LANES || (lanes && member == batch.members() - 1)) {
      run_lanes(table, team, states, constants, lanes, results);
      lanes = 0;
    }
  }
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
