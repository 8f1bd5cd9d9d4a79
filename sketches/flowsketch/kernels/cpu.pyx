cdef extern from *:
    """
    #ifdef __x86_64__
    #define cpu_has(feature) __builtin_cpu_supports(feature)
    #else
    #define cpu_has(feature) 0
    #endif
    #define has_avx2() (cpu_has("avx2") && cpu_has("bmi") && cpu_has("bmi2"))
    #define has_avx512() (has_avx2() && cpu_has("avx512dq") && cpu_has("avx512vl") \\
                          && cpu_has("avx512bw") && cpu_has("avx512vbmi"))
    """
    bint has_avx2()
    bint has_avx512()  # VBMI rules out the first CPUs with it, which slow their clocks to run it


def builds():
    """The builds that this CPU can run, the fastest first."""
    return ["avx512"] * bool(has_avx512()) + ["avx2"] * bool(has_avx2()) + ["portable"]
