"""The loops that Numba compiles. No other folder holds Numba or LLVM code for the solvers.

Why it is needed
----------------
Two jobs cannot be written as a few large NumPy calls.

- The Kalman filter is a recursion over a subject's rows. Each step is a few dozen multiplications,
  far less than the cost of one call to NumPy.
- A table of many short subjects needs thousands of small Cholesky factors. LAPACK's time then goes
  on being called, and not on arithmetic.

What it gains
-------------
The filter makes a fit's time linear in a subject's rows, where a Cholesky factor is cubic. For
2,000 subjects of 20 to 40 rows, a likelihood and its score take less time than LAPACK needs to
factorise and invert the matrices alone, where NumPy takes over twice that time. NUTS calls the same
loops at each gradient. `docs/methods/performance.md` has the measurements.

What it costs
-------------
Compiling takes a few seconds, once for each installation. The loops take arrays of numbers and know
nothing of the model, so one compilation serves all models and tables. A small fit never imports the
modules of this folder, nor Numba.

The modules
-----------
`jit` has the decorators and the cache on disk. `vectors` defines a type of eight numbers that are
computed on together, and is the only LLVM code. `cholesky`, `batched` and `kalman` are written in
that type.
"""

#: Compiled code takes this many subjects at once, one in each *lane* of a vector.
LANES = 8
#: Eight matrices of more rows than this no longer fit a core's cache.
LONGEST_IN_LANES = 96
#: The end of any message that refuses a job for want of the compiler.
UNAVAILABLE = "needs Numba's compiler, which is switched off. Unset NUMBA_DISABLE_JIT."


def is_available() -> bool:
    """Tell whether Numba compiles. Under NUMBA_DISABLE_JIT=1 it does not, and no loop can run.

    This imports Numba, which is slow, so ask only where a loop is about to be used.
    """
    import numba

    return not numba.config.DISABLE_JIT
