// The No-U-Turn sampler, with multinomial draws from each trajectory (Betancourt, 2017), and
// Hoffman and Gelman's dual averaging of the step size. A chain's whole state is in the caller's
// memory, so its draws do not depend on how the iterations are shared out among calls.
//
// The momentum is standard normal, and the position moves along root @ momentum.

typedef unsigned long long u64;
#define EACH(i, size) for (i64 i = 0; i < (size); i++)

struct Chain {
    i64 size, count, dense, deepest, relative, restart, tune, collect;
    i64 tuned, collected, accepted_count, divergences, rejected, evaluations;
    // The compiled density, if any, and the Python one. Both read `point` and write the next two.
    int (*compiled)(const i64*);
    const i64* words;
    int (*plain)(const i64*);
    double *point, *density, *slope;
    double *position, *root, *means, *squares, *draws, *work;
    u64 random[4];
    double goal, step, anchor, shortfall, average_log_step, accepted;
};

struct Place {
    double *position, *slope;
    double density;
};

struct Sampler {
    Chain& c;
    const i64 n;
    double* spare;
    bool stopped = false, diverged = false;
    Place head;  // the end of the trajectory that is growing
    double *momentum, energy, acceptance;
    i64 leaps;

    Sampler(Chain& chain) : c(chain), n(chain.size), spare(chain.work) {
        head = place(), momentum = vector();
    }

    double* vector() { return (spare += n) - n; }
    Place place() { return {vector(), vector(), 0}; }
    void copy(const double* from, double* to) {
#pragma omp simd
        EACH(i, n) to[i] = from[i];
    }
    void copy(const Place& from, Place& to) {
        copy(from.position, to.position), copy(from.slope, to.slope);
        to.density = from.density;
    }
    double dot(const double* a, const double* b) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        EACH(i, n) sum += a[i] * b[i];
        return sum;
    }

    double uniform() {  // Blackman and Vigna's xoshiro256+
        u64* s = c.random;
        const u64 result = s[0] + s[3], shifted = s[1] << 17;
        s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= shifted;
        s[3] = s[3] << 45 | s[3] >> 19;
        return (i64(result >> 12) + 0.5) / 4503599627370496.0;
    }

    void refresh() {  // Marsaglia's polar method
        for (i64 i = 0; i < n;) {
            const double a = 2 * uniform() - 1, b = 2 * uniform() - 1, square = a * a + b * b;
            if (square >= 1) continue;
            const double factor = m_sqrt(-2 * m_log(square) / square);
            momentum[i++] = a * factor;
            if (i < n) momentum[i++] = b * factor;
        }
        energy = total_energy();
    }

    double total_energy() {
        const double total = 0.5 * dot(momentum, momentum) - head.density;
        return total - total == 0 ? total : INFINITE;
    }

    void evaluate() {
        const double square = dot(head.position, head.position);
        head.density = -INFINITE, c.evaluations++;
        if (square < INFINITE && !stopped) {
            copy(head.position, c.point);
            if (!c.compiled || c.compiled(c.words)) stopped = c.plain(c.words);
            const double pull = c.relative;
#pragma omp simd
            EACH(i, n) head.slope[i] = c.slope[i] - pull * head.position[i];
            if (!stopped) head.density = *c.density - 0.5 * pull * square;
        }
        c.rejected += !(head.density > -INFINITE);
    }

    void kick(double step) {
        if (c.dense) {
            EACH(i, n) EACH(j, i + 1) momentum[j] += step * c.root[i * n + j] * head.slope[i];
        } else {
#pragma omp simd
            EACH(i, n) momentum[i] += step * c.root[i] * head.slope[i];
        }
    }

    void leap(double step) {
        kick(step / 2);
        if (c.dense) {
            EACH(i, n) EACH(j, i + 1) head.position[i] += step * c.root[i * n + j] * momentum[j];
        } else {
#pragma omp simd
            EACH(i, n) head.position[i] += step * c.root[i] * momentum[i];
        }
        evaluate();
        kick(step / 2);
    }

    // A stretch of trajectory: the momenta at its near and far ends and summed, and its draw.
    struct Tree {
        double *near, *far, *sum;
        Place draw;
        double log_weight;
    };
    Tree tree() { return {vector(), vector(), vector(), place(), 0}; }

    // Whether two stretches that meet go on apart: as a whole, and each with one step of the other.
    bool go_on(const double* outer, const double* inner, const double* sum, const Tree& next) {
        const double a = dot(outer, sum), b = dot(next.far, next.sum);
        return a + dot(outer, next.sum) > 0 && b + dot(next.far, sum) > 0 &&
               a + dot(outer, next.near) > 0 && dot(next.near, sum) + dot(next.near, next.near) > 0 &&
               b + dot(next.far, inner) > 0 && dot(inner, next.sum) + dot(inner, inner) > 0;
    }

    bool grow(i64 depth, double step, Tree& own) {
        if (!depth) {
            leap(step);
            own.log_weight = energy - total_energy(), leaps++;
            acceptance += own.log_weight > 0 ? 1 : m_exp(own.log_weight);
            copy(momentum, own.near), copy(momentum, own.far), copy(momentum, own.sum);
            copy(head, own.draw);
            diverged |= own.log_weight < -1000;
            return !diverged;
        }
        if (!grow(depth - 1, step, own)) return false;
        double* const mark = spare;
        Tree next = tree();
        bool valid = grow(depth - 1, step, next);
        if (valid) {
            own.log_weight = log_add_exp(own.log_weight, next.log_weight);
            if (uniform() < m_exp(next.log_weight - own.log_weight)) copy(next.draw, own.draw);
            valid = go_on(own.near, own.far, own.sum, next);
            EACH(i, n) own.sum[i] += next.sum[i];
            copy(next.far, own.far);
        }
        spare = mark;
        return valid;
    }

    void transition(Place& current) {
        double* const mark = spare;
        Place ends[2] = {place(), place()};
        double *momenta[2] = {vector(), vector()}, *sum = vector(), log_weight = 0;
        Tree next = tree();
        copy(current, head);
        refresh();
        EACH(side, 2) copy(current, ends[side]), copy(momentum, momenta[side]);
        copy(momentum, sum);
        diverged = false, acceptance = 0, leaps = 0;
        EACH(depth, c.deepest) {
            const int side = uniform() < 0.5;
            copy(ends[side], head), copy(momenta[side], momentum);
            if (!grow(depth, side ? c.step : -c.step, next)) break;
            if (uniform() < m_exp(next.log_weight - log_weight)) copy(next.draw, current);
            log_weight = log_add_exp(log_weight, next.log_weight);
            if (!go_on(momenta[!side], momenta[side], sum, next)) break;
            EACH(i, n) sum[i] += next.sum[i];
            copy(head, ends[side]), copy(momentum, momenta[side]);
        }
        acceptance /= leaps;
        spare = mark;
    }

    // Doubles or halves the step until a single leap is about as likely to pass as to fail.
    void restart(const Place& current) {
        int trend = 0;
        EACH(attempt, 60) {
            copy(current, head);
            refresh();
            leap(c.step);
            const int wish = energy - total_energy() > -0.7 ? 1 : -1;
            if (wish == -trend) break;
            trend = wish, c.step *= wish > 0 ? 2 : 0.5;
        }
        c.anchor = m_log(2 * c.step), c.shortfall = 0, c.tuned = 0;
        c.average_log_step = m_log(c.step);
    }

    void tune() {
        const double count = ++c.tuned, weight = m_exp(-0.75 * m_log(count));
        c.shortfall += (c.goal - acceptance - c.shortfall) / (count + 10);
        const double log_step = c.anchor - c.shortfall * m_sqrt(count) / 0.1;
        c.average_log_step += weight * (log_step - c.average_log_step);
        c.step = m_exp(log_step);
    }

    // Running means and sums of squares, of the positions and then of the slopes.
    void collect(const Place& current) {
        const double count = ++c.collected, share = (count - 1) / count;
        EACH(kind, 2) {
            const double* value = kind ? current.slope : current.position;
            double* mean = c.means + kind * n;
            if (c.dense) {
                EACH(i, n) EACH(j, n)
                    c.squares[(kind * n + i) * n + j] += share * (value[i] - mean[i]) * (value[j] - mean[j]);
            } else {
                EACH(i, n) c.squares[kind * n + i] += share * (value[i] - mean[i]) * (value[i] - mean[i]);
            }
            EACH(i, n) mean[i] += (value[i] - mean[i]) / count;
        }
    }
};

// `work` holds 17 + 5 * deepest vectors. It fails if the Python density asks it to stop.
extern "C" int advance(const i64* words) {
    Chain& c = *(Chain*)words;
    Sampler sampler(c);
    Place current = sampler.place();
    sampler.copy(c.position, sampler.head.position);
    sampler.evaluate();
    c.evaluations--;
    sampler.copy(sampler.head, current);
    if (c.restart) sampler.restart(current), c.restart = 0;
    for (i64 draw = 0; draw < c.count && !sampler.stopped; draw++) {
        sampler.transition(current);
        if (c.tune) sampler.tune();
        if (c.collect) sampler.collect(current);
        c.accepted += sampler.acceptance, c.accepted_count++, c.divergences += sampler.diverged;
        sampler.copy(current.position, c.draws + draw * c.size);
    }
    sampler.copy(current.position, c.position);
    return sampler.stopped;
}
