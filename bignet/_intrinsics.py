"""Two operations for kernels that numba has no words for. LLVM turns each into what the processor offers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

AHEAD = 12  # turns of a loop by which `prefetch` should precede the use


def _type_prefetch(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        own, word = context.make_array(array)(context, builder, arguments[0]), ir.IntType(32)
        offset = builder.mul(arguments[1], builder.extract_value(own.strides, 0))
        address = builder.gep(builder.bitcast(own.data, cgutils.voidptr_t), [offset])
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # to be read, kept in all caches, and data

    return types.void(array, types.intp), generate


def _type_local(_: Any, size: Any) -> Any:
    if not isinstance(size, types.IntegerLiteral):
        return None
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = cgutils.alloca_once_value(builder, ir.ArrayType(ir.DoubleType(), size.literal_value)(None))
        array = context.make_array(kind)(context, builder)
        length, item = (context.get_constant(types.intp, each) for each in (size.literal_value, 8))
        data = builder.bitcast(zeros, array.data.type)
        context.populate_array(array, data=data, shape=[length], strides=[item], itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(size), generate


# prefetch(array, row) has the processor fetch the start of that row meanwhile. It changes nothing, and any row is safe.
# A loop over rows that lie scattered in a large array otherwise spends most of its time waiting for them.
prefetch = intrinsic(_type_prefetch)

# local(9) gives that many zeros on the stack, which the compiler may keep in registers.
local = intrinsic(prefer_literal=True)(_type_local)
