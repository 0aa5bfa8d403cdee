// Scalar helpers. No standard header is included: parsing one costs more than a small step.

typedef long long i64;
typedef signed char i8;
typedef unsigned char u8;
template <int N> struct Bytes { char bytes[N]; };

// Microsoft's own compiler has no attributes, no vector types and few builtins.
#if defined(__GNUC__) || defined(__clang__)
#define GNU_EXTENSIONS
#define INLINE static inline __attribute__((always_inline))
#define PURE __attribute__((const, nothrow))
#define LIKELY(condition) __builtin_expect(condition, 1)
#else
#pragma fp_contract(off)
#define INLINE static __forceinline
#define PURE
#define LIKELY(condition) (condition)
#endif

#define INFINITE __builtin_huge_val()
#define NOT_A_NUMBER __builtin_nan("0")

#if defined(_MSC_VER)
#define hypotf _hypotf  // the only name under which Microsoft's runtime exports it
#endif

#if defined(__clang__) || !defined(GNU_EXTENSIONS)
#define VECTOR PURE
#else
#define VECTOR PURE __attribute__((simd("notinbranch")))
#endif

#define UNARY(name, KIND)                               \
    extern "C" KIND double name(double);                \
    extern "C" KIND float name##f(float);               \
    INLINE double m_##name(double x) { return name(x); } \
    INLINE float m_##name(float x) { return name##f(x); }
#define BINARY(name, KIND)                                            \
    extern "C" KIND double name(double, double);                      \
    extern "C" KIND float name##f(float, float);                      \
    INLINE double m_##name(double x, double y) { return name(x, y); } \
    INLINE float m_##name(float x, float y) { return name##f(x, y); }
#if defined(GNU_EXTENSIONS)
#define BUILTIN(name)                                                \
    INLINE double m_##name(double x) { return __builtin_##name(x); } \
    INLINE float m_##name(float x) { return __builtin_##name##f(x); }
#else
#define BUILTIN(name) UNARY(name, PURE)
#endif

LIBRARY_FUNCTIONS
UNARY(lgamma, PURE)
BINARY(fmod, PURE)
BUILTIN(sqrt)
BUILTIN(floor)
BUILTIN(ceil)
BUILTIN(trunc)
BUILTIN(nearbyint)

#if defined(GNU_EXTENSIONS)
INLINE double m_copysign(double x, double y) { return __builtin_copysign(x, y); }
INLINE float m_copysign(float x, float y) { return __builtin_copysignf(x, y); }
INLINE double magnitude(double x) { return __builtin_fabs(x); }
INLINE float magnitude(float x) { return __builtin_fabsf(x); }
#else
BINARY(copysign, PURE)
extern "C" double fabs(double);
INLINE double magnitude(double x) { return fabs(x); }
INLINE float magnitude(float x) { return float(fabs(x)); }  // its x64 runtime has no fabsf
#endif
template <class T> INLINE T magnitude(T x) { return x < 0 ? -x : x; }

// Both propagate NaN, as torch does.
template <class T> INLINE T largest(T a, T b) { return (a > b) | (a != a) ? a : b; }
template <class T> INLINE T smallest(T a, T b) { return (a < b) | (a != a) ? a : b; }
#pragma omp declare reduction(largest : double, i64 : omp_out = largest(omp_out, omp_in)) \
    initializer(omp_priv = omp_orig)
#pragma omp declare reduction(smallest : double, i64 : omp_out = smallest(omp_out, omp_in)) \
    initializer(omp_priv = omp_orig)

INLINE i64 checked(i64 index, i64 size, bool& bad) {
    if (LIKELY(index >= 0 && index < size)) return index;
    bad = true;
    return 0;
}

INLINE i64 floor_divide(i64 a, i64 b, bool& bad) {
    bad |= b == 0;
    if (b == 0 || b == -1) return -a;  // either could trap
    return a / b - (a % b != 0 && (a < 0) != (b < 0));
}

INLINE i64 modulo(i64 a, i64 b, bool& bad) { return a - b * floor_divide(a, b, bad); }

template <class T> INLINE T modulo(T a, T b) {
    T rest = m_fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

template <class T> INLINE T log_add_exp(T a, T b) {
    T sum = largest(a, b) + m_log1p(m_exp(-magnitude(a - b)));
    return (a == b) & (magnitude(a) == T(INFINITE)) ? a : sum;
}

template <class T> INLINE T times_log(T x, T y, T log) { return (x == 0) & (y == y) ? 0 : x * log; }

template <class T> INLINE T interpolate(T a, T b, T weight) {
    return magnitude(weight) < T(0.5) ? a + weight * (b - a) : b - (b - a) * (1 - weight);
}

template <class T> INLINE T softplus_slope(T gradient, T x, T threshold) {
    T z = m_exp(x);
    return x > threshold ? gradient : gradient * z / (z + 1);
}

// Reflection for negative arguments, recurrence up to 10, then the asymptotic series.
static inline double digamma(double x) {
    const double pi = 3.14159265358979323846;
    if (x == 0) return m_copysign(INFINITE, -x);
    double sum = 0;
    if (x < 0) {
        if (x == m_trunc(x)) return NOT_A_NUMBER;
        sum = -pi / m_tan(pi * (x - m_trunc(x)));
        x = 1 - x;
    }
    for (; x < 10; x += 1) sum -= 1 / x;
    const double terms[] = {1. / 12,  -691. / 32760, 1. / 132, -1. / 240,
                            1. / 252, -1. / 120,     1. / 12};
    double series = 0;
    for (double term : terms) series = (series + term) / (x * x);
    return sum + m_log(x) - 0.5 / x - series;
}

// Calls a Python object through the addresses of PyObject_CallNoArgs and Py_DecRef. If it raises,
// the exception stays set, and ctypes raises it again when the compiled function returns.
static inline bool call_python(i64 callable, i64 invoke, i64 release) {
    void* result = ((void* (*)(void*))invoke)((void*)callable);
    if (result) ((void (*)(void*))release)(result);
    return result;
}
