"""The product of two complex numbers, written straight into the kernel that needs it.

Numba's own is a subroutine, which takes most of a second to compile. All the functions of a process then share it,
with the arithmetic of whichever asked first. So exact kernels call `product`, which a user's `fastmath` cannot reach.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def emit_product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """(a + jb)(c + jd) = (ac − bd) + j(ad + bc)."""
    left, right = values
    a, b = builder.extract_value(left, 0), builder.extract_value(left, 1)
    c, d = builder.extract_value(right, 0), builder.extract_value(right, 1)
    real = builder.fsub(builder.fmul(a, c), builder.fmul(b, d))
    imag = builder.fadd(builder.fmul(a, d), builder.fmul(b, c))
    result = builder.insert_value(left.type(None), real, 0)
    return builder.insert_value(result, imag, 1)


@intrinsic
def product(_: Any, left: Any, right: Any) -> Any:
    """Inside a kernel, left · right."""
    return types.complex128(types.complex128, types.complex128), emit_product
