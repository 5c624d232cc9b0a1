/* CPU kernels. They hold no state, allocate nothing and sum in double precision. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* One build serves every x86-64 CPU: the loader picks the version that the machine can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) void
#else
#define KERNEL void
#endif

typedef int64_t count;
typedef double Four __attribute__((vector_size(32), aligned(8)));

/* Up to four of k numbers that lie `stride` apart */
#define GATHER(at, stride, k) \
    (Four){*(at), k > 1 ? (at)[stride] : 0, k > 2 ? (at)[2 * stride] : 0, k > 3 ? (at)[3 * stride] : 0}

#include "losses.h"
#include "softmax.h"

#define REAL double
#define NAME(name) name##_float64
#include "dense.h"
#include "sparse.h"
#include "ascent.h"
#undef REAL
#undef NAME

#define REAL float
#define NAME(name) name##_float32
#include "dense.h"
#include "sparse.h"
#include "ascent.h"

#include "active_set.h"
#include "chain.h"
#include "symmetric.h"
