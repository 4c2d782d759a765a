"""All that we assume of JAX's primitives, by name.

Each JAX adds primitives. One that is in none of these sets is kept out of a single kernel, and is
taken to mix the entries of its operands.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# What a primitive does with the entries of its operands.

_ARITHMETIC = _names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp cos cosh digamma div
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg not or pow rem round rsqrt select_n shift_left
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""")

ELEMENTWISE = _ARITHMETIC | _names("""
    acospi asinpi atan2pi atanpi bessel_i0e bessel_i1e bitcast_convert_type complex conj
    convert_element_type copy cospi exp2m1 fma fmuladd igamma igammac imag log2 log2p1 nextafter
    one_minus_square polygamma polynomial pvary real reduce_precision regularized_incomplete_beta
    shift_right_arithmetic sinpi stop_gradient tanpi zeta""")
"""Each entry of the result depends only on the same entry of the operands."""

KEEP_SIZE = _names("""
    abs broadcast_in_dim convert_element_type copy dynamic_slice gather neg pvary reshape rev slice
    split squeeze transpose unstack""")
"""Each entry of the result has the size of some entry of the first operand."""

# What it costs.

FREE = _names("broadcast_in_dim convert_element_type reshape squeeze transpose")
"""XLA folds these into their neighbours."""

PRODUCTS = _names("conv_general_dilated dot_general")

FACTORISATIONS = _names("cholesky eig eigh lu qr svd triangular_solve")
"""The work for each entry of the result grows with the side of the matrix."""

# What XLA can put in one CPU kernel. tests/test_kernel.py compiles them all.

IN_A_KERNEL = _ARITHMETIC | _names("""
    bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy dynamic_slice
    dynamic_update_slice gather iota optimization_barrier pad pvary reshape reshard rev slice split
    squeeze stack stop_gradient tile transpose unstack
    cond custom_jvp_call custom_vjp_call custom_vmap_call jit platform_index scan while""")
"""These need no library, at any size."""

IN_A_KERNEL_IF_SMALL = _names("""
    argmax argmin cumsum dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""")
"""XLA hands a long reduction to a library."""

# Those that hold a jaxpr or Python code.

CALLS = _names("custom_jvp_call custom_vjp_call jit remat2")
"""These run one body once, on their operands, and return its results."""

CONTROL_FLOW = _names("cond scan while")
"""These run their bodies any number of times."""

CUSTOM_DERIVATIVES = _names("custom_jvp_call custom_vjp_call")
"""Their derivatives are Python functions, which a jaxpr does not show."""

OPAQUE = "call_hi_primitive"
"""What a custom derivative becomes under `jax_custom_vjp3`. It hides its body too."""

MAY_LACK_FORWARD_MODE = frozenset(["custom_vjp_call", OPAQUE])

FAIL_WHEN_RUN = frozenset(["custom_lin", f"{OPAQUE}_linearized"])
"""Forward mode through a `custom_vjp` traces without an error, and leaves one of these."""

# Those that reach outside the program.

PURE_CALLBACKS = _names("buffer_callback pure_callback")
"""A call to the host that has no side effect."""

EFFECTFUL_CALLBACKS = _names("debug_callback debug_print io_callback")
"""A call to the host that the user can observe."""

REF_WRITES = _names("addupdate swap")
