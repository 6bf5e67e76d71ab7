"""Which programs may be compiled for 512-bit vectors.

In them JAX 0.10 computes wrong arctangents, and so whatever is built on one: inverse sines and
cosines, and the powers, logarithms and angles of complex numbers. It gets them only for programs
made wholly of what is listed here, all of which the tests compare with XLA's default width.
"""

import jax

from jaxopt_swarm.backend.jaxpr.reading import Survey, names

SAFE_OPERATIONS = names(
    """abs add add_any and cbrt ceil clamp clz convert_element_type cos cosh div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log log1p logistic
    lt lt_to max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor

    argmax argmin cummax cummin cumprod cumsum dot_general reduce reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum sort top_k

    bitcast_convert_type broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather
    iota pad reshape rev scatter scatter-add scatter-max scatter-min slice split squeeze stack tile
    transpose unstack

    cond custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call jit
    optimization_barrier platform_index remat2 scan shard_map stop_gradient while

    cholesky eigh lu qr svd triangular_solve

    random_bits random_fold_in random_seed random_split random_unwrap random_wrap"""
)
SAFE_DTYPES = names("bool float32 float64 int8 int16 int32 int64 uint8 uint32 uint64 key<fry>")


def are_safe(program: Survey) -> bool:
    if jax.__version_info__ >= (0, 12, 1):
        return True
    return program.operations <= SAFE_OPERATIONS and program.dtypes <= SAFE_DTYPES
