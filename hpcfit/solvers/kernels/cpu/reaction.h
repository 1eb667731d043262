// Half a Strang step's reaction on particles, and its pull-back, with a particle in each lane.
//
// Operands: state (batch..., fields, count); constants (batch..., CONSTANTS), as in strang.h but
// ending in whether this is the second half; and, for the pull-back, a cotangent.
// Results: the later state; or the earlier cotangent and the sensitivities to the constants.
#pragma once

#include <string.h>

#include <algorithm>

#include "entry.h"

namespace {

constexpr int CHUNKS = 8;  // a fixed number, so that the bits do not depend on the threads

INLINE void load(const float* from, long count, long first, Vec* to) {
  for (int f = 0; f < FIELDS; ++f) {
    if (first + LANES <= count) {
      memcpy(to + f, from + f * count + first, sizeof(Vec));
    } else {
      to[f] = Vec{};
      memcpy(to + f, from + f * count + first, 4 * (count - first));
    }
  }
}

}  // namespace

bool compute(const XLA_FFI_CallFrame* frame) {
  auto** args = reinterpret_cast<XLA_FFI_Buffer**>(frame->args.args);
  auto** results = reinterpret_cast<XLA_FFI_Buffer**>(frame->rets.rets);
  const Batch batch{results[0], int(results[0]->rank - 2)};
  const long count = results[0]->dims[results[0]->rank - 1], vectors = (count + LANES - 1) / LANES;
  const bool backward = frame->args.size == 3;
  const Team team(vectors < 128 ? 1 : std::min(thread_limit, CHUNKS));
  for (long member = 0; member < batch.members(); ++member) {
    const float *state = batch.at<float>(args[0], member), *given = batch.at<float>(args[1], member);
    const float* cotangent = backward ? batch.at<float>(args[2], member) : nullptr;
    float* out = batch.at<float>(results[0], member);
    Vec p[CONSTANTS], sums[CHUNKS][CONSTANTS];
    for (int k = 0; k < CONSTANTS; ++k) p[k] = splat(given[k]);
    const Reaction reaction(p);
    const bool second = given[CONSTANTS - 1];
    team.run(team.size, [&](int thread) {
      for (int chunk = thread; chunk < CHUNKS; chunk += team.size) {
        Vec sum[CONSTANTS] = {}, y[FIELDS], m[FIELDS], found[FIELDS];
        for (long i = vectors * chunk / CHUNKS; i < vectors * (chunk + 1) / CHUNKS; ++i) {
          load(state, count, i * LANES, y);
          if (backward) {
            load(cotangent, count, i * LANES, m);
            second ? reaction.after_back(y, m, found, sum) : reaction.before_back(y, m, found, sum);
          } else {
            second ? reaction.after(y, found) : reaction.before(y, found);
          }
          for (int f = 0; f < FIELDS; ++f) {
            float* to = out + f * count + i * LANES;
            const long left = count - i * LANES;
            left >= LANES ? memcpy(to, found + f, sizeof(Vec)) : memcpy(to, found + f, 4 * left);
          }
        }
        std::copy_n(sum, CONSTANTS, sums[chunk]);
      }
    });
    for (int k = 0; backward && k < CONSTANTS; ++k) {
      double total = 0;
      for (int chunk = 0; chunk < CHUNKS; ++chunk)
        for (int lane = 0; lane < LANES; ++lane) total += sums[chunk][k][lane];
      batch.at<float>(results[1], member)[k] = total;
    }
  }
  return true;
}
