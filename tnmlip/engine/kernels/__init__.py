"""The kernels, as Python that is traced once for each form of potential and compiled for the CPU.

`for ... in code.loop(...)` is a loop at run time, and every other Python loop is unrolled. A bar marks an
adjoint, ρ̄ = dE/dρ, and a dot a tangent: the change under a small displacement of the pairs.
"""
