// Sums of weighted differences over each particle's neighbours.
//
// Operands: values (batch..., known), and the tables, which the whole batch shares.
// Result: (batch..., terms, count).
#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#endif
#include <string.h>

#include "tables.h"

namespace {

// A vector wider than the registers would be taken apart through memory.
#if defined(__AVX512F__)
constexpr int SPAN = WIDTH;
#else
constexpr int SPAN = WIDTH / 2;
#endif

typedef float Row __attribute__((vector_size(4 * SPAN), aligned(4)));

INLINE Row gather(const float* v, const int* i) {
#if defined(__AVX512F__)
  return _mm512_i32gather_ps(_mm512_loadu_si512(i), v, 4);
#else
  return Row{v[i[0]], v[i[1]], v[i[2]], v[i[3]], v[i[4]], v[i[5]], v[i[6]], v[i[7]]};
#endif
}

// One member: a lane is a particle.
template <int TERMS>
void by_particle(const Table t, const float* values, float* out, long begin, long end) {
  const long stride = t.size / t.slices;
  for (long first = begin * WIDTH; first < std::min(end * WIDTH, t.count); first += SPAN) {
    const long slice = first / WIDTH, bytes = 4 * std::min<long>(SPAN, t.count - first);
    Row own = {}, sums[TERMS] = {};
    memcpy(&own, values + first, bytes);
    long at = slice * stride + first % WIDTH;
    for (int slot = 0; slot < t.lengths[slice]; ++slot, at += WIDTH) {
      for (int k = 0; k <= TERMS; ++k) t.prefetch(k, at + stride);
      const Row change = gather(values, t.neighbours + at) - own;
      for (int k = 0; k < TERMS; ++k) sums[k] += *(const Row*)(t.weights + k * t.size + at) * change;
    }
    for (int k = 0; k < TERMS; ++k) memcpy(out + k * t.count + first, &sums[k], bytes);
  }
}

template <int TERMS>
void run(const Table& t, const float* values, long members, long known, float* out) {
  const Team team(t.threads());
  static thread_local std::vector<Vec> kept;
  for (long done = 0, taken; done < members; done += taken) {
    taken = members - done < 3 ? 1 : std::min<long>(LANES, members - done);
    const float* in = values + done * known;
    float* to = out + done * TERMS * t.count;
    if (taken == 1) {
      share_out(team, t.slices, [&](long a, long b) { by_particle<TERMS>(t, in, to, a, b); });
      continue;
    }
    if (long(kept.size()) < known) kept.resize(known);
    Vec* turned = kept.data();
    share_out(team, known, [&](long a, long b) {
      for (long i = a; i < b; ++i)
        for (int member = 0; member < taken; ++member) turned[i][member] = in[member * known + i];
    });
    share_out(team, t.slices, [&](long a, long b) {
      by_member<TERMS>(t, turned, a, b, [&](long i, const Vec* sums) {
        for (int member = 0; member < taken; ++member)
          for (int k = 0; k < TERMS; ++k) to[(member * TERMS + k) * t.count + i] = sums[k][member];
      });
    });
  }
}

}  // namespace

bool compute(const XLA_FFI_CallFrame* frame) try {
  auto** args = reinterpret_cast<XLA_FFI_Buffer**>(frame->args.args);
  auto* result = *reinterpret_cast<XLA_FFI_Buffer**>(frame->rets.rets);
  const long members = Batch{result, int(result->rank - 2)}.members();
  (result->dims[result->rank - 2] == 1 ? run<1> : run<2>)(
      Table(args + 1, result->dims[result->rank - 1]), static_cast<float*>(args[0]->data), members,
      args[0]->dims[args[0]->rank - 1], static_cast<float*>(result->data));
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
