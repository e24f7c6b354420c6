// A V holds one number of several draws, in the vector extensions of GCC and Clang.
// No header is included, since parsing one takes longer than compiling a density.
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double V __attribute__((vector_size(8 * LANES)));
typedef decltype(V{} < V{}) Mask;
typedef unsigned long long Bits __attribute__((vector_size(8 * LANES)));

#define APART static __attribute__((noinline))
#define PURE static __attribute__((noinline, const))
#define INLINE static inline __attribute__((always_inline))
#define INFINITE all(__builtin_inf())
#define NOT_A_NUMBER all(__builtin_nan(""))
#define EACH for (int lane = 0; lane < LANES; lane++)
#define BY_LANE(name) PURE V name(V x) { EACH x[lane] = __builtin_##name(x[lane]); return x; }
#define BY_PAIR(name) PURE V name(V x, V y) { EACH x[lane] = __builtin_##name(x[lane], y[lane]); return x; }

INLINE V all(double x) { return x - V{}; }
INLINE V truth(Mask mask) { return mask ? all(1) : all(0); }
INLINE V abs(V x) { return (V)((Bits)x << 1 >> 1); }
INLINE V maximum(V x, V y) { return x > y || x != x ? x : y; }
INLINE V minimum(V x, V y) { return x < y || x != x ? x : y; }
#if LANES == 8 && !defined(__clang__)
INLINE V sqrt(V x) { return __builtin_ia32_sqrtpd512_mask(x, x, -1, 4); }
#elif LANES == 4 && !defined(__clang__)
INLINE V sqrt(V x) { return __builtin_ia32_sqrtpd256(x); }
#else
BY_LANE(sqrt)
#endif
BY_LANE(erf) BY_LANE(sin) BY_LANE(cos) BY_LANE(tan) BY_LANE(asin) BY_LANE(acos) BY_LANE(atan)
BY_LANE(sinh) BY_LANE(cosh) BY_LANE(asinh) BY_LANE(acosh) BY_LANE(atanh) BY_LANE(exp2)
BY_LANE(floor) BY_LANE(ceil) BY_LANE(trunc) BY_LANE(rint) BY_PAIR(pow) BY_PAIR(atan2) BY_PAIR(fmod) BY_PAIR(hypot)

// Adding it rounds to a whole number, which the low bits then hold.
const double ROUNDER = 0x1.8p52, LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;

INLINE V power_of_two(V whole) { return (V)((Bits)(whole + (ROUNDER + 1023)) << 52); }

// Taylor's series, after taking out a power of two in two halves so that it may overflow or underflow.
PURE V exp(V x) {
    x = x > 710 ? all(710) : x < -746 ? all(-746) : x;
    V n = (x * 0x1.71547652b82fep0 + ROUNDER) - ROUNDER, half = (0.5 * n + ROUNDER) - ROUNDER;
    V r = x - n * LN2_HIGH - n * LN2_LOW, s = r * r;
    V even = 1. / 2 + s * (1. / 24 + s * (1. / 720 + s * (1. / 40320 + s * (1. / 3628800 + s * (1. / 479001600)))));
    V odd = 1. / 6 + s * (1. / 120 + s * (1. / 5040 + s * (1. / 362880 + s * (1. / 39916800 + s * (1. / 6227020800)))));
    return (1 + (r + s * (even + r * odd))) * power_of_two(half) * power_of_two(n - half);
}

// log((1 + r) / (1 - r)), for r under 0.18.
INLINE V twice_atanh(V r) {
    V s = r * r, f = s * s;
    V even = 2. / 3 + f * (2. / 7 + f * (2. / 11 + f * (2. / 15 + f * (2. / 19))));
    V odd = 2. / 5 + f * (2. / 9 + f * (2. / 13 + f * (2. / 17 + f * (2. / 21))));
    return 2 * r + r * s * (even + s * odd);
}

PURE V log(V x) {
    Mask tiny = x < 0x1p-1022;
    V normal = tiny ? x * 0x1p54 : x;
    Bits exponent = (Bits)(normal * 0x1.6a09e667f3bcdp-1) >> 52;  // leaves a mantissa within root two of one
    V mantissa = (V)((Bits)normal - ((exponent - 1022) << 52));
    V n = ((V)(exponent + (Bits)all(ROUNDER)) - ROUNDER) - (tiny ? all(1076) : all(1022));
    V result = n * LN2_HIGH + (twice_atanh((mantissa - 1) / (mantissa + 1)) + n * LN2_LOW);
    return x > 0 ? (x < INFINITE ? result : x) : x == 0 ? -INFINITE : NOT_A_NUMBER;
}

// These two follow Kahan: the rounding of 1 + x, or of exp(x), cancels.
PURE V log1p(V x) {
    V u = 1 + x;
    return u == 1 || u == INFINITE ? x : log(u) * (x / (u - 1));
}

PURE V expm1(V x) {
    V u = exp(x);
    return u == 1 ? x : abs(x) > 1 ? u - 1 : (u - 1) * x / log(u);
}

// log1p between 0 and 1, with one division.
PURE V log1p_of_share(V x) {
    Mask large = x > 0.4142;
    return twice_atanh((large ? x - 1 : x) / (large ? x + 3 : x + 2)) + (large ? all(LN2_HIGH + LN2_LOW) : all(0));
}

INLINE V softplus(V x) { return maximum(x, all(0)) + log1p_of_share(exp(-abs(x))); }
INLINE V sigmoid(V x) { V e = exp(-abs(x)); return (x > 0 ? all(1) : e) / (1 + e); }
PURE V tanh(V x) { V e = expm1(-2 * abs(x)); return (x > 0 ? -e : e) / (2 + e); }

// Stirling's series, twelve steps up the recurrence where x is small.
PURE V lgamma(V x) {
    Mask small = x < 12;
    V product = all(1), y = small ? x + 12 : x, r = 1 / y, s = r * r;
    for (int step = 0; step < 12; step++) product *= x + (double)step;
    V series = r * (1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s * (1. / 1188 - s * (691. / 360360))))));
    V result = (y - 0.5) * log(y) - y + 0.9189385332046728 + series - log(small ? product : all(1));
    EACH if (!(x[lane] > 0 && x[lane] < 1e300)) result[lane] = __builtin_lgamma(x[lane]);
    return result;
}

PURE V digamma(V x) {
    V above = x > 0 ? x : 1 - x, y = above + 12, s = 1 / (y * y);
    V result = log(y) - 0.5 / y - s * (1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s * (1. / 132 - s * (691. / 32760))))));
    for (int step = 0; step < 12; step++) result -= 1 / (above + (double)step);
    EACH if (x[lane] <= 0) result[lane] -= 3.141592653589793 / __builtin_tan(3.141592653589793 * x[lane]);
    return result;
}

PURE V trigamma(V x) {
    V above = x > 0 ? x : 1 - x, r = 1 / (above + 12), s = r * r;
    V result = r + s * (0.5 + r * (1. / 6 - s * (1. / 30 - s * (1. / 42 - s * (1. / 30 - s * (5. / 66 - s * (691. / 2730)))))));
    for (int step = 0; step < 12; step++) result += 1 / ((above + (double)step) * (above + (double)step));
    EACH if (x[lane] <= 0) result[lane] = __builtin_pow(3.141592653589793 / __builtin_sin(3.141592653589793 * x[lane]), 2) - result[lane];
    return result;
}

// exp(x^2) erfc(x) for x >= 0. The polynomial is the Chebyshev fit of (1 + 2x) times that, in (x - 4) / (x + 4).
PURE V scaled_tail(V x) {
    static const double terms[] = {
        9.655408225482863e-10, 1.5712153638319064e-09, -1.2544825403855518e-08, -1.6357383982124768e-08,
        1.0683442926744586e-07, 7.111912428010423e-08, -8.218020654813044e-07, 2.980596055322769e-07,
        5.707239573693257e-06, -1.1225140354449658e-05, -2.439811794207995e-05, 0.0001506231178516207,
        -0.00019925700412184815, -0.0007577737141838885, 0.005031970032548695, -0.01619773397992426,
        0.0371675155318432, -0.06633036582050367, 0.09373283499865172, -0.10103906603585294,
        0.0680970542546862, 0.015379652102610162, -0.1396211168405625, 1.2329951186255526};
    V q = 1 - 8 / (x + 4), s = q * q, odd = all(0), even = all(0);
    _Pragma("GCC unroll 12") for (int i = 0; i < 24; i += 2) odd = odd * s + terms[i], even = even * s + terms[i + 1];
    return (even + q * odd) * (0.5 / (0.5 + x));
}

PURE V erfc(V x) { V tail = exp(-x * x) * scaled_tail(abs(x)); return x < 0 ? 2 - tail : tail; }
PURE V erfcx(V x) { V tail = scaled_tail(abs(x)); return x < 0 ? 2 * exp(x * x) - tail : tail; }

PURE V log_ndtr(V x) {
    V tail = 0.5 * scaled_tail(abs(x) * 0.7071067811865476), exponent = -0.5 * x * x;
    V above = exp(exponent) * tail, rest = 1 - above, logged = log(x < 0 ? tail : rest);
    return x < 0 ? logged + exponent : rest == 1 ? -above : logged * (above / (1 - rest));  // as in log1p
}

// Newton's steps on log_ndtr, in the lower half. It is concave, so they rise to the root.
PURE V ndtri(V p) {
    V wanted = log(minimum(p, 1 - p)), x = -sqrt(-2 * wanted);
    for (int step = 0; step < 6; step++) x += (wanted - log_ndtr(x)) * scaled_tail(abs(x) * 0.7071067811865476) * 1.2533141373155003;
    return p == 0 ? -INFINITE : p == 1 ? INFINITE : p > 0.5 ? -x : x;
}

PURE V erfinv(V y) {
    V x = ndtri(0.5 - 0.5 * abs(y)) * (y < 0 ? all(0.7071067811865476) : all(-0.7071067811865476));
    return abs(y) < 1e-3 ? 0.886226925452758 * y * (1 + y * y * (0.2617993877991494 + y * y * 0.14393173084921979)) : x;
}

// exp(-|x|) times Bessel's I of order 0 or 1: by its power series, or by the asymptotic one from 20 on.
template <int order> PURE V scaled_bessel(V x) {
    V size = abs(x), near = all(1), far = all(1), inverse = 1 / (8 * size);
    for (double k = 40; k > 0; k--) near = 1 + near * (x * x * (0.25 / (k * (k + order))));
    for (double k = 24; k > 0; k--) far = 1 + far * (inverse * (((2 * k - 1) * (2 * k - 1) - 4 * order) / k));
    V result = size < 20 ? near * exp(-size) * (order ? 0.5 * size : all(1)) : far / sqrt(6.283185307179586 * size);
    return order ? (x < 0 ? -result : result) : result;
}

// The share of a Gamma(a, 1) below x, or above it: by the series up to a + 1, and the continued fraction beyond.
template <bool upper> PURE V incomplete_gamma(V a, V x) {
    V factor = exp(a * log(x) - x - lgamma(a)), result;
    EACH {
        double shape = a[lane], at = x[lane], total = 0, below = at < shape + 1;
        double terms = __builtin_ceil(100 + 9 * __builtin_sqrt(shape));
        if (!(shape > 0 && shape < 1e12 && at >= 0)) total = __builtin_nan("");
        else if (below) for (double k = terms; k >= 0; k--) total = (1 + at * total) / (shape + k);
        else for (double k = terms; k >= 0; k--) total = 1 / (at - shape + 2 * k + 1 + (k + 1) * (shape - k - 1) * total);
        total = at > 1e300 ? 0 : total * factor[lane];
        result[lane] = below != upper ? total : 1 - total;
    }
    return result;
}

// Elements at positions that differ between draws. An index out of range is noted, and not followed.
static __thread bool strayed;
INLINE V checked(V i, double low, double size) { return i >= low && i < size ? (i < 0 ? i + size : i) : NOT_A_NUMBER; }
INLINE V at(const V* from, long i) { return from[i]; }
INLINE V at(const double* from, long i) { return all(from[i]); }
INLINE double at(const V* from, long i, int lane) { return ((const double*)from)[i * LANES + lane]; }
INLINE double at(const double* from, long i, int) { return from[i]; }

template <class Pointer> APART V pick(Pointer from, V shift) {
    V found = shift;
    _Pragma("GCC unroll 8") EACH if (shift[lane] >= 0) found[lane] = at(from, shift[lane], lane); else strayed = true;
    return found;
}

APART void put(V* into, V shift, V value) {
    EACH if (shift[lane] >= 0) into[(long)shift[lane]][lane] = value[lane]; else strayed = true;
}

// How many of the sorted bounds lie below x: by counting where they are few, and else by halving.
template <bool right, long size, long stride, class Pointer> INLINE V search(Pointer bounds, V x) {
    V count = all(0);
    if (size <= 48) {
        for (long i = 0; i < size; i++) count = (right ? at(bounds, i * stride) > x : at(bounds, i * stride) >= x) ? count : count + 1;
        return count;
    }
    for (long gap = 1L << (63 - __builtin_clzl(size)); gap; gap /= 2) {
        V next = minimum(count + (double)gap, all(size)), bound = pick(bounds, (next - 1) * (double)stride);
        count = (right ? bound > x : bound >= x) ? count : next;
    }
    return count;
}

// The lower Cholesky factor of a into l. Each matrix has a stride between rows and one between columns.
template <long size, long l_row, long l_column, long a_row, long a_column, class Pointer>
APART void factorise(V* l, Pointer a) {
    for (long j = 0; j < size; j++) {
        V inverse = all(0);
        for (long i = 0; i < j; i++) l[i * l_row + j * l_column] = all(0);
        for (long i = j; i < size; i++) {
            V rest = at(a, i * a_row + j * a_column);
            for (long k = 0; k < j; k++) rest -= l[i * l_row + k * l_column] * l[j * l_row + k * l_column];
            if (i == j) inverse = 1 / sqrt(rest);
            l[i * l_row + j * l_column] = rest * inverse;
        }
    }
}

// Solves a x = b, where a is triangular.
template <long size, long width, bool upper, bool unit, long x_row, long x_column, long a_row, long a_column,
          long b_row, long b_column, class Left, class Right>
APART void substitute(V* x, Left a, Right b) {
    for (long count = 0; count < size; count++) {
        long i = upper ? size - 1 - count : count, first = upper ? i + 1 : 0;
        V inverse = unit ? all(1) : 1 / at(a, i * (a_row + a_column));
        for (long j = 0; j < width; j++) {
            V rest = at(b, i * b_row + j * b_column);
            for (long k = first; k < first + count; k++) rest -= at(a, i * a_row + k * a_column) * x[k * x_row + j * x_column];
            x[i * x_row + j * x_column] = rest * inverse;
        }
    }
}

// Lanes beyond the last draw repeat it.
APART void take(V* into, const double* rows, long size, long stride, long first, long last) {
    EACH {
        const double* row = rows + stride * (first + lane < last ? first + lane : last - 1);
        for (long i = 0; i < size; i++) into[i][lane] = row[i];
    }
}

APART void give(const V* from, double* rows, long size, long stride, long first, long last) {
    EACH if (first + lane < last) for (long i = 0; i < size; i++) rows[stride * (first + lane) + i] = from[i][lane];
}
