// Names each line of Python that hands a strided complex vector to BLAS. On x86, OpenBLAS 0.3.21
// reads one stride past the end of such a vector, which now and then ends the process.
//
//   cc -shared -fPIC -o /tmp/strided.so tests/strided_blas.c -ldl
//   LD_PRELOAD=/tmp/strided.so STRIDED_LOG=/tmp/strided.txt ./run test; sort -u /tmp/strided.txt
//
// It needs a NumPy that uses the system's libblas.so.3, as Debian's does.
#include <dlfcn.h>

typedef const void* In;
typedef void Dot(int, In, int, In, int, void*);
typedef void Gemv(int, int, int, int, In, In, int, In, int, In, void*, int);

static void* blas(const char* name) { return dlsym(dlopen("libblas.so.3", RTLD_LAZY), name); }

static void log_caller(void) {
    void* python = dlopen(0, RTLD_LAZY);
    const int lock = ((int (*)(void))dlsym(python, "PyGILState_Ensure"))();
    ((int (*)(const char*))dlsym(python, "PyRun_SimpleString"))(
        "exec('''import os, sys\n"
        "frame = sys._getframe(2)\n"
        "while '/numpy/' in frame.f_code.co_filename or '<__array' in frame.f_code.co_filename:\n"
        "    frame = frame.f_back\n"
        "with open(os.environ['STRIDED_LOG'], 'a') as log:\n"
        "    print(f'{frame.f_code.co_filename}:{frame.f_lineno}', file=log)''', {})");
    ((void (*)(int))dlsym(python, "PyGILState_Release"))(lock);
}

#define WATCH_DOT(name)                                                \
    void name(int size, In x, int x_step, In y, int y_step, void* out) { \
        static Dot* real;                                              \
        if (!real) real = (Dot*)blas(#name);                           \
        if (x_step != 1 || y_step != 1) log_caller();                  \
        real(size, x, x_step, y, y_step, out);                         \
    }

// Only the kernel that adds up the matrix's contiguous lines reads too far.
enum { kRowMajor = 101, kNoTranspose = 111 };
#define WATCH_GEMV(name)                                                                       \
    void name(int order, int turn, int rows, int columns, In alpha, In a, int a_step, In x,    \
              int x_step, In beta, void* y, int y_step) {                                      \
        static Gemv* real;                                                                     \
        if (!real) real = (Gemv*)blas(#name);                                                  \
        if (x_step != 1 && (order == kRowMajor) != (turn == kNoTranspose)) log_caller();       \
        real(order, turn, rows, columns, alpha, a, a_step, x, x_step, beta, y, y_step);        \
    }

WATCH_DOT(cblas_cdotc_sub)
WATCH_DOT(cblas_cdotu_sub)
WATCH_DOT(cblas_zdotc_sub)
WATCH_DOT(cblas_zdotu_sub)
WATCH_GEMV(cblas_cgemv)
WATCH_GEMV(cblas_zgemv)
