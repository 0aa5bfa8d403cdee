// Kernels on whole arrays. Sizes and strides are template arguments, and results are row-major.
// For an operand x, xb, xr and xc are the strides between matrices, rows and columns.

// Only these kernels may fuse multiplications with additions. Elementwise code must not: a value
// that is computed in two loops has to come out the same in both.
#if defined(__clang__)
#define KERNEL static __attribute__((noinline))
#elif defined(GNU_EXTENSIONS)
#define KERNEL static __attribute__((noinline, optimize("O2", "fp-contract=fast")))
#else
#define KERNEL static __declspec(noinline)
#endif

#if defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if defined(GNU_EXTENSIONS)
#define UNROLLED _Pragma("GCC unroll 16")
#define WIDEST(T) (VECTOR_BYTES / sizeof(T))
template <class T, int W> struct Lanes {
    typedef T type __attribute__((vector_size(W * sizeof(T)), aligned(sizeof(T))));
};
#else
#define UNROLLED
#define WIDEST(T) 1
template <class T, int W> struct Lanes;
#endif
template <class T> struct Lanes<T, 1> { typedef T type; };

// R rows and N columns of a @ b, or of (start - a @ b) / divisor, summed in registers.
template <int R, i64 N, bool subtract, class T, int W = WIDEST(T)>
INLINE void strip(i64 inner, const T* a, i64 ar, i64 ac, const T* b, i64 br, T* c, i64 cr,
                  const T* start, T divisor) {
    typedef typename Lanes<T, W>::type V;
    constexpr int most = R == 1 ? 10 : 12 / R;
    constexpr int count = N / W < most ? N / W : most;
    constexpr i64 width = count * W, done = count ? N / (count ? width : 1) * width : 0;
    if constexpr (count > 0) {
        for (i64 j = 0; j < done; j += width) {
            V sum[R][count];
            UNROLLED for (int r = 0; r < R; r++)
                UNROLLED for (int v = 0; v < count; v++)
                    sum[r][v] = subtract ? *(const V*)(start + j + v * W) : V{};
            for (i64 k = 0; k < inner; k++)
                UNROLLED for (int r = 0; r < R; r++) {
                    T factor = a[r * ar + k * ac];
                    UNROLLED for (int v = 0; v < count; v++) {
                        V term = factor * *(const V*)(b + k * br + j + v * W);
                        sum[r][v] = subtract ? sum[r][v] - term : sum[r][v] + term;
                    }
                }
            UNROLLED for (int r = 0; r < R; r++)
                UNROLLED for (int v = 0; v < count; v++)
                    *(V*)(c + r * cr + j + v * W) = subtract ? sum[r][v] / divisor : sum[r][v];
        }
    }
    if constexpr (done < N)
        strip<R, N - done, subtract, T, (N - done < W ? W / 2 : W)>(
            inner, a, ar, ac, b + done, br, c + done, cr, subtract ? start + done : start, divisor);
}

template <int R, i64 N, class T>
KERNEL void multiply_rows(i64 inner, const T* a, i64 ar, i64 ac, const T* b, i64 br, T* c) {
    strip<R, N, false, T>(inner, a, ar, ac, b, br, c, N, nullptr, 1);
}

// x = (start - a @ b) / divisor, for rows a and x.
template <i64 N, class T>
KERNEL void eliminate(i64 inner, const T* a, i64 ac, const T* b, i64 br, T* x, const T* start,
                      T divisor) {
    strip<1, N, true, T>(inner, a, 0, ac, b, br, x, 0, start, divisor);
}

template <i64 B, i64 M, i64 K, i64 N, i64 ab, i64 ar, i64 ac, i64 bb, i64 br, class T>
INLINE void multiply(const T* a, const T* b, T* c) {
    for (i64 m = 0; m < B; m++, a += ab, b += bb, c += M * N) {
        i64 i = 0;
        if constexpr (M >= 4)
            for (; i + 4 <= M; i += 4) multiply_rows<4, N>(K, a + i * ar, ar, ac, b, br, c + i * N);
        if constexpr (M % 4) multiply_rows<M % 4, N>(K, a + i * ar, ar, ac, b, br, c + i * N);
    }
}

// Solves a @ x == b for a triangular a.
template <bool upper, bool unit, i64 B, i64 N, i64 M, i64 ab, i64 ar, i64 ac, i64 bb, i64 br,
          class T>
INLINE void substitute(const T* a, const T* b, T* x) {
    for (i64 m = 0; m < B; m++, a += ab, b += bb, x += N * M)
        for (i64 solved = 0; solved < N; solved++) {
            constexpr i64 first = upper ? N - 1 : 0, way = upper ? -1 : 1;
            i64 i = first + way * solved;
            eliminate<M>(solved, a + i * ar + first * ac, way * ac, x + first * M, way * M,
                         x + i * M, b + i * br, unit ? T(1) : a[i * (ar + ac)]);
        }
}

// The upper factor, from the upper triangle. info is the order of the first bad minor, or 0.
template <i64 B, i64 N, i64 ab, i64 ar, i64 ac, class T>
KERNEL void cholesky(const T* a, T* u, int* info) {
    for (i64 m = 0; m < B; m++, a += ab, u += N * N) {
        info[m] = 0;
        for (i64 i = 0; i < N; i++)
            for (i64 j = 0; j < N; j++) u[i * N + j] = j < i ? 0 : a[i * ar + j * ac];
        for (i64 i = 0; i < N; i++) {
            T* row = u + i * N;
            eliminate<N>(i, u + i, N, u, N, row, row, T(1));
            for (i64 j = 0; j < i; j++) row[j] = 0;
            if (!(row[i] > 0)) {
                info[m] = i + 1;
                break;
            }
            T pivot = row[i] = m_sqrt(row[i]);
#pragma omp simd
            for (i64 j = i + 1; j < N; j++) row[j] /= pivot;
        }
    }
}

template <class T> INLINE T dot(const T* a, const T* b, i64 size) {
    T sum = 0;
    if (size < 12) {
        for (i64 i = 0; i < size; i++) sum += a[i] * b[i];
        return sum;
    }
#pragma omp simd reduction(+ : sum)
    for (i64 i = 0; i < size; i++) sum += a[i] * b[i];
    return sum;
}

// Applies I - tau (1, v) (1, v)^T, where v starts at reflector[1], to several vectors.
template <class T>
KERNEL void reflect(const T* reflector, T tau, i64 size, T* x, i64 count, i64 stride) {
    constexpr int W = WIDEST(T);
    typedef typename Lanes<T, W>::type V;
    if (tau == 0) return;
    // Four at a time, because one sum alone waits for its own additions.
    for (; size > 2 * W && count >= 4; count -= 4, x += 4 * stride) {
        const i64 start = 1 + (size - 1) % W;
        V sums[4] = {};
        T along[4];
        for (i64 i = start; i < size; i += W)
            UNROLLED for (int c = 0; c < 4; c++)
                sums[c] += *(const V*)(reflector + i) * *(const V*)(x + c * stride + i);
        UNROLLED for (int c = 0; c < 4; c++) {
            T *head = x + c * stride, sum = head[0];
            for (i64 i = 1; i < start; i++) sum += reflector[i] * head[i];
#if defined(GNU_EXTENSIONS)
            UNROLLED for (int lane = 0; lane < W; lane++) sum += sums[c][lane];
#else
            sum += sums[c];
#endif
            head[0] -= along[c] = tau * sum;
            for (i64 i = 1; i < start; i++) head[i] -= along[c] * reflector[i];
        }
        for (i64 i = start; i < size; i += W) {
            const V part = *(const V*)(reflector + i);
            UNROLLED for (int c = 0; c < 4; c++) *(V*)(x + c * stride + i) -= along[c] * part;
        }
    }
    for (; count > 0; count--, x += stride) {
        T along = tau * (x[0] + dot(reflector + 1, x + 1, size - 1));
        x[0] -= along;
#pragma omp simd
        for (i64 i = 1; i < size; i++) x[i] -= along * reflector[i];
    }
}

// Turns x into its length and a reflector, with the signs that LAPACK gives, and returns tau.
template <class T> KERNEL T make_reflector(T* x, i64 size) {
    T scale = 0, sum = 0;
    for (i64 i = 1; i < size; i++) scale = largest(scale, magnitude(x[i]));
    if (scale == 0) return 0;
    scale = largest(scale, magnitude(x[0]));
    if (scale > T(1e-12) && scale < T(1e12))
        scale = 1, sum = dot(x, x, size);
    else
        for (i64 i = 0; i < size; i++) sum += (x[i] / scale) * (x[i] / scale);
    T head = x[0], length = -m_copysign(scale * m_sqrt(sum), head);
#pragma omp simd
    for (i64 i = 1; i < size; i++) x[i] /= head - length;
    x[0] = length;
    return (length - head) / length;
}

// QR of an M by N matrix. q gets Q columns and packed gets R over the reflectors, both transposed.
template <i64 B, i64 M, i64 N, i64 Q, i64 ab, i64 ar, i64 ac, class T>
KERNEL void householder(const T* a, T* q, T* packed) {
    constexpr i64 rank = M < N ? M : N;
    T tau[rank];
    for (i64 m = 0; m < B; m++, a += ab, q += Q * M, packed += N * M) {
        for (i64 j = 0; j < N; j++)
            for (i64 i = 0; i < M; i++) packed[j * M + i] = a[i * ar + j * ac];
        for (i64 j = 0; j < rank; j++) {
            T* column = packed + j * M + j;
            tau[j] = make_reflector(column, M - j);
            reflect(column, tau[j], M - j, column + M, N - j - 1, M);
        }
        for (i64 j = Q - 1; j >= 0; j--) {
            for (i64 i = 0; i < M; i++) q[j * M + i] = i == j;
            reflect(packed + j * M + j, tau[j], M - j, q + j * M + j, Q - j, M);
        }
    }
}

// Calls LAPACK's syevd at the address routine[0]. The eigenvectors come out as rows.
template <bool upper, bool wanted, i64 B, i64 N, i64 ab, i64 ar, i64 ac, i64 WORK, class T>
KERNEL bool eigenpairs(const T* a, const i64* routine, T* values, T* vectors, T* work) {
    typedef void Syevd(const char*, const char*, int*, T*, int*, T*, T*, int*, int*, int*, int*,
                       i64, i64);
    int n = N, size = WORK, integers[3 + 5 * N], count = 3 + 5 * N, info = 0;
    for (i64 m = 0; m < B && !info; m++, a += ab, values += N, vectors += N * N) {
        for (i64 j = 0; j < N; j++)
            for (i64 i = 0; i < N; i++) vectors[j * N + i] = a[i * ar + j * ac];
        ((Syevd*)routine[0])(wanted ? "V" : "N", upper ? "U" : "L", &n, vectors, &n, values, work,
                             &size, integers, &count, &info, 1, 1);
    }
    return !info;
}

// Points in rising order are merged with the edges in linear time; others are bisected.
template <bool right, i64 B, i64 N, i64 M, class T>
KERNEL void search_sorted(const T* edges, const T* points, i64* found) {
    for (i64 m = 0; m < B; m++, edges += N, points += M, found += M) {
        bool rising = true;
        for (i64 i = 1; i < M && rising; i++) rising = points[i - 1] <= points[i];
        rising &= M > 1 && N <= 16 * M;
        for (i64 i = 1; i < N && rising; i++) rising = edges[i - 1] <= edges[i];
        if (rising) {
            i64 i = 0, place = 0;
            while (i < M && place < N) {
                bool past = right ? !(edges[place] > points[i]) : !(edges[place] >= points[i]);
                found[i] = place;
                place += past;
                i += !past;
            }
            for (; i < M; i++) found[i] = N;
            continue;
        }
        for (i64 i = 0; i < M; i++) {
            i64 low = 0, high = N;
            while (low < high) {
                i64 middle = low + (high - low) / 2;
                bool past = right ? !(edges[middle] > points[i]) : !(edges[middle] >= points[i]);
                low = past ? middle + 1 : low;
                high = past ? high : middle;
            }
            found[i] = low;
        }
    }
}

// (I + g) ** -0.5 for positive semidefinite g. While the eigenvalues are small, a few scaled
// Newton-Schulz steps (Chen and Chow 2014) are several times faster than finding them.
template <i64 B, i64 N, i64 gb, i64 gr, i64 gc, i64 WORK, class T>
KERNEL bool inverse_root(const T* g, const i64* routine, T* out, T* work) {
    T *y = work, *step = y + N * N, *spare = step + N * N, *rest = spare + N * N;
    auto product = [](const T* a, const T* b, T* c) { multiply<1, N, N, N, 0, N, 1, 0, N>(a, b, c); };
    for (i64 m = 0; m < B; m++, g += gb, out += N * N) {
        for (i64 i = 0; i < N; i++)
            for (i64 j = 0; j < N; j++) y[i * N + j] = g[i * gr + j * gc];
        T top = 1 + m_sqrt(dot(y, y, N * N));
        if (!(top < 1e3)) {
            if (!eigenpairs<false, true, 1, N, 0, N, 1, WORK>(y, routine, spare, step, rest)) return false;
            for (i64 i = 0; i < N; i++)
                for (i64 j = 0; j < N; j++)
                    y[i * N + j] = step[i * N + j] / m_sqrt(1 + (spare[i] > 0 ? spare[i] : 0));
            multiply<1, N, N, N, 0, 1, N, 0, N>(step, y, out);
            continue;
        }
        for (i64 i = 0; i < N * N; i++) y[i] /= top;
        for (i64 i = 0; i < N; i++) y[i * N + i] += 1 / top;
        // The eigenvalues of out @ y have roots from low to 1.
        T low = 1 / m_sqrt(top);
        for (bool first = true, last = false; !last; first = false) {
            T scale = m_sqrt(3 / (1 + low + low * low)), cube = scale * scale * scale / 2;
            last = 1 - low < 1e-8;
            low = low * (T(1.5) * scale - cube * low * low);
            if (!first) product(out, y, step);
            for (i64 i = 0; i < N * N; i++) step[i] = -cube * (first ? y[i] : step[i]);
            for (i64 i = 0; i < N; i++) step[i * N + i] += T(1.5) * scale;
            if (!first) product(step, out, spare);
            for (i64 i = 0; i < N * N; i++) out[i] = first ? step[i] : spare[i];
            if (!last) product(y, step, spare);
            for (i64 i = 0; i < N * N; i++) y[i] = spare[i];
        }
        T unit = 1 / m_sqrt(top);
        for (i64 i = 0; i < N * N; i++) out[i] *= unit;
    }
    return true;
}
