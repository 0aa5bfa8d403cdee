// The log-likelihood of linear Gaussian series, and its gradient, for independent sensors.
//
// The covariance is carried as U D U', with U unit upper triangular: Thornton's time update, and
// Bierman's update by one observation at a time. The reverse pass is the disturbance smoother, in
// which the slope by the mean is `slope`, and that by the covariance (slope slope' - N) / 2.
// STATES, NOISES and SENSORS are numbers or fields of the call; WIDTH bounds the first two.

struct Call {
    i64 series, steps, sets, states, noises, sensors;
    i64 by_step, gradient, of_transition, of_observation, digits;
    const double *transition, *process_root, *observation, *scale;
    const i64* which;
    const double *drift, *bias, *readings;
    const u8* present;
    double *result, *work;
    double *d_transition, *d_process_root, *d_observation, *d_scale, *d_drift, *d_bias;
};

#define LOOP(i, size) for (i64 i = 0; i < (size); i++)
#define ALL(i, size) _Pragma("omp simd") LOOP(i, size)  // in any order
#if WIDTH <= 6
#define EACH(i, size) UNROLLED LOOP(i, size)
#else
#define EACH LOOP
#endif
typedef double Vector[WIDTH];
typedef double Matrix[WIDTH][WIDTH];

INLINE double dot(const double* a, const double* b, i64 size) {
    double lanes[4] = {}, sum = 0;
    const i64 whole = size / 4 * 4;
    for (i64 i = 0; i < whole; i += 4) EACH(lane, 4) lanes[lane] += a[i + lane] * b[i + lane];
    for (i64 i = whole; i < size; i++) sum += a[i] * b[i];
    return whole ? sum + ((lanes[0] + lanes[2]) + (lanes[1] + lanes[3])) : sum;
}

struct Belief {
    Vector mean, d, widest;  // widest: the largest variance that each state has had
    Matrix u;
};

INLINE void predict(const Call& c, Belief& x, const double* a, const double* g, const double* drift) {
    const i64 n = STATES, k = NOISES;
    const i64 width = n + k < 4 ? n + k : (n + k + 3) / 4 * 4;  // whole vector registers
    constexpr int most = (2 * WIDTH + 3) / 4 * 4;
    alignas(32) double rows[WIDTH][most], weights[most], weighted[most];
    Vector mean;
    EACH(l, n) weights[l] = x.d[l];
    EACH(l, width - n) weights[n + l] = 1;
    EACH(i, n) {
        mean[i] = drift[i];
        ALL(l, width) rows[i][l] = 0;
        EACH(l, k) rows[i][n + l] = g[i * k + l];
        EACH(p, n) {
            const double factor = a[i * n + p];
            if (factor == 0) continue;
            mean[i] += factor * x.mean[p];
            ALL(l, n) rows[i][l] += factor * x.u[p][l];
        }
    }
    Vector variance;
    EACH(i, n) variance[i] = 0;
    for (i64 j = n - 1; j >= 0; j--) {
        ALL(l, width) weighted[l] = weights[l] * rows[j][l];
        const double d = x.d[j] = dot(weighted, rows[j], width);
        const double inverse = j && d > 0 ? 1 / d : 0;
        EACH(i, j) {
            const double sum = dot(weighted, rows[i], width);
            const double u = x.u[i][j] = sum * inverse;
            if (u == 0) continue;
            variance[i] += u * sum;
            ALL(l, width) rows[i][l] -= u * rows[j][l];
        }
        x.mean[j] = mean[j];
        x.widest[j] = largest(x.widest[j], variance[j] + d);
    }
}

// Conditions the covariance. Gives the forecast's variance and its inverse, and the gain.
INLINE double observe(const Call& c, Belief& x, const double* h, double noise, double& inverse,
                      double* gain) {
    const i64 n = STATES;
    Vector f;
    EACH(j, n) f[j] = 0;
    EACH(i, n) if (h[i] != 0) ALL(j, n) f[j] += h[i] * x.u[i][j];
    double variance = noise;
    inverse = noise > 0 ? 1 / noise : 0;
    EACH(j, n) {
        const double g = gain[j] = x.d[j] * f[j], before = variance, shift = -f[j] * inverse;
        variance += f[j] * g;
        if (variance > 0) {
            inverse = 1 / variance;
            x.d[j] *= before * inverse;
        }
        EACH(i, j) {
            const double u = x.u[i][j];
            x.u[i][j] = u + shift * gain[i];
            gain[i] += g * u;
        }
    }
    EACH(i, n) gain[i] *= inverse;
    return variance;
}

// A belief as the reverse pass keeps it: the mean, D, and U.
INLINE void keep(const Call& c, const Belief& x, double* kept) {
    const i64 n = STATES;
    EACH(i, n) {
        kept[i] = x.mean[i], kept[n + i] = x.d[i];
        EACH(j, n) kept[(2 + i) * n + j] = x.u[i][j];
    }
}

INLINE void add_covariance_times(const Call& c, const double* kept, const double* v, double* out) {
    const i64 n = STATES;
    Vector f;
    EACH(j, n) f[j] = 0;
    EACH(i, n) ALL(j, n) f[j] += v[i] * kept[(2 + i) * n + j];
    EACH(j, n) f[j] *= kept[n + j];
    EACH(i, n) out[i] += dot(kept + (2 + i) * n, f, n);
}

// Where a step's record lies in the work array: gains, then beliefs if they are needed.
struct Record {
    i64 update, belief, size;
    Record(const Call& c) : update(STATES + 2), belief(STATES * (STATES + 2)) {
        size = SENSORS * update + (c.of_transition + c.of_observation * SENSORS) * belief;
    }
};

static bool filter(const Call& c, i64 b) {
    const i64 n = STATES, k = NOISES, m = SENSORS;
    const Record record(c);
    Belief x;
    EACH(i, n) {
        x.mean[i] = x.d[i] = x.widest[i] = 0;
        EACH(j, n) x.u[i][j] = i == j;
    }
    double total = 0, product = 1, misfit = 0, amplification = 0, farthest = 0;
    bool noisy = true;
    i64 count = 0;
    LOOP(t, c.steps) {
        const i64 set = b * c.sets + c.which[t], row = b * c.steps + t;
        double* own = c.work + (c.gradient ? t * record.size : 0);
        double* beliefs = own + m * record.update;
        if (c.of_transition) keep(c, x, beliefs), beliefs += record.belief;
        predict(c, x, c.transition + set * n * n, c.process_root + set * n * k, c.drift + row * n);
        double step = 0;
        EACH(j, m) {
            if (!c.present[row * m + j]) continue;
            const double *h = c.observation + (set * m + j) * n, scale = c.scale[set * m + j];
            const double reading = c.readings[row * m + j] - c.bias[row * m + j];
            const double forecast = dot(h, x.mean, n), error = reading - forecast;
            double* gain = own + j * record.update;
            double inverse, widest = 0;
            const double variance = observe(c, x, h, scale * scale, inverse, gain);
            if (!(variance > 1e-290 && variance < 1e290)) return false;
            EACH(i, n) x.mean[i] += gain[i] * error, widest += h[i] * h[i] * x.widest[i];
            gain[n] = inverse, gain[n + 1] = error * inverse;
            if (c.of_observation) keep(c, x, beliefs + j * record.belief);
            noisy &= scale != 0;
            if (n > 1 || scale == 0) amplification = largest(amplification, widest * inverse);
            farthest = largest(farthest, forecast * forecast);
            if (farthest > 1e4 * (reading * reading + variance))
                amplification = largest(amplification, farthest / (reading * reading + variance));
            misfit += error * error * inverse, count++;
            if (c.by_step) {
                step += error * error * inverse + m_log(variance) + 1.8378770664093453;
            } else {  // a logarithm costs more than all the rest of a small step
                const double next = product * variance;
                if (next > 1e-200 && next < 1e200) product = next;
                else total += m_log(product), product = variance;
            }
        }
        if (c.by_step) c.result[row] = -0.5 * step;
    }
    total = -0.5 * (total + m_log(product) + misfit + 1.8378770664093453 * count);
    if (!c.by_step) c.result[b] = total;
    double check = total;
    EACH(i, n) check += x.mean[i] + x.widest[i];
    double limit = 1;
    LOOP(i, c.digits) limit *= 10;
    // A search passes through points that fit so badly that their last digits do not matter.
    const bool hopeless = !c.by_step && noisy && misfit > 1e6 * count;
    return check - check == 0 && (amplification <= limit || hopeless);
}

static void reverse(const Call& c, i64 b) {
    const i64 n = STATES, k = NOISES, m = SENSORS;
    const Record record(c);
    Vector slope, w, v;
    Matrix N, NA;
    EACH(i, n) {
        slope[i] = 0;
        EACH(j, n) N[i][j] = 0;
    }
    for (i64 t = c.steps - 1; t >= 0; t--) {
        const i64 set = b * c.sets + c.which[t], row = b * c.steps + t;
        const double* own = c.work + t * record.size;
        const double* before = own + m * record.update;
        for (i64 j = m - 1; j >= 0; j--) {
            c.d_bias[row * m + j] = 0;
            if (!c.present[row * m + j]) continue;
            const double *h = c.observation + (set * m + j) * n, *gain = own + j * record.update;
            EACH(i, n) w[i] = dot(N[i], gain, n);
            const double u = gain[n + 1] - dot(gain, slope, n);
            c.d_bias[row * m + j] = u;
            c.d_scale[set * m + j] += c.scale[set * m + j] * (u * u - gain[n] - dot(gain, w, n));
            if (c.of_observation) {
                const double* after = before + (c.of_transition + j) * record.belief;
                double* out = c.d_observation + (set * m + j) * n;
                EACH(i, n) out[i] += u * after[i] - gain[i], v[i] = u * slope[i] + w[i];
                add_covariance_times(c, after, v, out);
            }
            // One side after the other: multiplied out, the terms would cancel under a wide prior.
            EACH(i, n) slope[i] += u * h[i], v[i] = 0;
            EACH(i, n) ALL(l, n) N[i][l] -= w[i] * h[l], v[l] += gain[i] * N[i][l];
            EACH(i, n) if (h[i] != 0) ALL(l, n) N[i][l] += h[i] * (gain[n] * h[l] - v[l]);
        }
        const double *a = c.transition + set * n * n, *g = c.process_root + set * n * k;
        EACH(i, n) c.d_drift[row * n + i] = slope[i];
        EACH(p, n) EACH(l, k) {
            const double root = g[p * k + l];
            if (root == 0) continue;
            EACH(i, n) c.d_process_root[(set * n + i) * k + l] += root * (slope[i] * slope[p] - N[p][i]);
        }
        // N is symmetric, so the rows of NA hold A' N.
        EACH(j, n) {
            w[j] = 0;
            ALL(i, n) NA[j][i] = 0;
        }
        EACH(p, n) EACH(j, n) {
            const double factor = a[p * n + j];
            if (factor == 0) continue;
            w[j] += factor * slope[p];
            ALL(i, n) NA[j][i] += factor * N[p][i];
        }
        if (c.of_transition) EACH(i, n) {
            double* out = c.d_transition + (set * n + i) * n;
            EACH(j, n) out[j] += slope[i] * before[j], v[j] = slope[i] * w[j] - NA[j][i];
            add_covariance_times(c, before, v, out);
        }
        EACH(j, n) {
            slope[j] = w[j];
            ALL(i, n) N[j][i] = 0;
        }
        EACH(p, n) EACH(j, n) {
            const double factor = a[p * n + j];
            if (factor != 0) EACH(i, n) N[j][i] += factor * NA[i][p];
        }
    }
}

extern "C" int log_likelihood(const i64* words) {
    const Call c = *(const Call*)words;
    if (c.gradient) {
        const i64 sets = c.series * c.sets;
        LOOP(i, c.of_transition * sets * STATES * STATES) c.d_transition[i] = 0;
        LOOP(i, sets * STATES * NOISES) c.d_process_root[i] = 0;
        LOOP(i, c.of_observation * sets * SENSORS * STATES) c.d_observation[i] = 0;
        LOOP(i, sets * SENSORS) c.d_scale[i] = 0;
    }
    LOOP(b, c.series) {
        if (!filter(c, b)) return 1;
        if (c.gradient) reverse(c, b);
    }
    return 0;
}
