// Vectors of the processor's native width, and the functions that generated kinetics may call.
#pragma once

#define ALWAYS __attribute__((always_inline))
#define INLINE inline ALWAYS
#define APART __attribute__((noinline))  // one copy of a loop, which stays in the decoder's cache

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int Ints __attribute__((vector_size(4 * LANES)));

INLINE Vec splat(float x) { return x - Vec{}; }

// Lane i of the result is lane index[i] of a followed by b.
INLINE Vec pick(Vec a, Vec b, Ints index) {
#if defined(__clang__)
  Vec result;
  for (int i = 0; i < LANES; ++i) result[i] = index[i] < LANES ? a[index[i]] : b[index[i] - LANES];
  return result;
#else
  return __builtin_shuffle(a, b, index);
#endif
}

INLINE Ints lanes_from(int first) {
  constexpr int NUMBERS[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  Ints numbers;
  __builtin_memcpy(&numbers, NUMBERS, sizeof numbers);
  return numbers + first;
}

// Indices that the compiler knows, which makes pick() several times as fast before AVX-512.
constexpr bool PICKS_FREELY = LANES == 16;
template <int FIRST>
struct From {};

template <int FIRST>
INLINE Vec pick(Vec a, Vec b, From<FIRST>) {
#if defined(__AVX512F__)  // GCC would choose an instruction that overwrites an operand
  asm("valignd %3, %2, %1, %0" : "=v"(a) : "v"(b), "v"(a), "i"(FIRST));
  return a;
#else
  return pick(a, b, lanes_from(FIRST));
#endif
}

#if defined(__AVX__)  // GCC would take two instructions: a comparison and a blend
INLINE Vec vmax(Vec a, Vec b) { asm("vmaxps %1, %2, %0" : "=v"(a) : "v"(a), "v"(b)); return a; }
INLINE Vec vmin(Vec a, Vec b) { asm("vminps %1, %2, %0" : "=v"(a) : "v"(a), "v"(b)); return a; }
#else
INLINE Vec vmax(Vec a, Vec b) { return a < b ? b : a; }
INLINE Vec vmin(Vec a, Vec b) { return b < a ? b : a; }
#endif

// exp(x) = 2^n exp(r), with |r| <= ln(2) / 2.
struct Reduced {
  Vec rounded, r;
  INLINE explicit Reduced(Vec x) {
    x = vmin(vmax(x, splat(-80.f)), splat(80.f));
    const float to_integer = 12582912.f;  // adding 1.5 * 2^23 leaves n in the low bits
    rounded = x * 1.44269504f + to_integer;
    const Vec n = rounded - to_integer;
    r = x - n * 0.693359375f + n * 2.12194440e-4f;
  }
  INLINE Vec times_two_to_n(Vec x) const { return (Vec)((Ints)x + ((Ints)rounded << 23)); }
};

// exp(r) by its Taylor series.
INLINE Vec vexp(Vec x) {
  const Reduced parts(x);
  const Vec r = parts.r, r2 = r * r;
  const Vec high = (r * (1.f / 120) + 1.f / 24) + r2 * (1.f / 720);
  return parts.times_two_to_n((r + 1.f) + r2 * ((r * (1.f / 6) + 0.5f) + r2 * high));
}

// exp(r) by its [3/3] Pade approximant, whose division is the logistic function's own.
INLINE Vec vlogistic(Vec x) {
  const Reduced parts(x);
  const Vec r = parts.r, r2 = r * r, even = r2 * 12.f + 120.f, odd = r * (r2 + 60.f);
  const Vec above = parts.times_two_to_n(even + odd);
  return above / (above + (even - odd));
}
INLINE Vec vtanh(Vec x) { return 2.f * vlogistic(2.f * x) - 1.f; }

// x = 2^n m, with m between sqrt(1/2) and sqrt(2), and log(m) = 2 artanh((m - 1) / (m + 1)).
INLINE Vec vlog(Vec x) {
  const Ints n = ((Ints)x - 0x3f3504f3) >> 23;
  const Vec m = (Vec)((Ints)x - (n << 23)), s = (m - 1.f) / (m + 1.f), s2 = s * s;
  const Vec series = 2.f + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7 + s2 * (2.f / 9))));
  const Vec found = s * series + __builtin_convertvector(n, Vec) * 0.693147181f;
  const Vec none = x == 0.f ? splat(-__builtin_inff()) : splat(__builtin_nanf(""));
  return x > 0.f ? (x < __builtin_inff() ? found : x) : none;
}

INLINE Vec vsqrt(Vec x) {
#if defined(__AVX__)
  asm("vsqrtps %1, %0" : "=v"(x) : "v"(x));
#else
  for (int i = 0; i < LANES; ++i) x[i] = __builtin_sqrtf(x[i]);
#endif
  return x;
}

// Resting tissue decays into denormal numbers, which are a hundred times slower.
struct FlushDenormals {
#if defined(__SSE__)
  unsigned saved = __builtin_ia32_stmxcsr();
  FlushDenormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#else
  FlushDenormals() {}
#endif
};
