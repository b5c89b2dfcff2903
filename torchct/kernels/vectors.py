"""Fixed-width SIMD vectors for numba, as LLVM's portable vector type.

Vectors take + - * / < > with each other and with numbers; a number adopts the
vector's element type. A width is passed as a tuple of that length, which numba knows at compile
time. LLVM splits vectors that are wider than the processor's.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector = Any  # what the functions below return inside a kernel
Width = tuple[int, ...]

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
REGISTER = 16 if "+avx512f" in _FEATURES else 8  # float32 numbers in a register, or in two


def width_of(count: int) -> Width:
    return (0,) * count


class VectorType(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype} x {count})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(cgutils.int32_t, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _operands(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """Return the values as vectors, with each number repeated across the width."""
    vector = _first_vector(*kinds)
    empty = context.get_value_type(vector)(ir.Undefined)

    def repeated(kind: Any, value: Any) -> Any:
        element = context.cast(builder, value, kind, vector.dtype)
        first = builder.insert_element(empty, element, cgutils.int32_t(0))
        return shuffle(builder, first, first, [0] * vector.count)

    return [v if k == vector else repeated(k, v) for k, v in zip(kinds, values, strict=True)]


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _define_operator(symbol: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    @type_callable(symbol)
    def declare(context: Any) -> Callable[..., Any]:
        def result_type(left: Any, right: Any) -> Any:
            vector = _first_vector(left, right)
            return VectorType(types.boolean, vector.count) if vector and compares else vector

        return result_type

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, args))

    for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(symbol, *kinds)(lower)


def _arithmetic(real: str, whole: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        if isinstance(left.type.element, ir.IntType):
            return getattr(builder, whole)(left, right)
        return getattr(builder, real)(left, right, flags=["contract"])

    return emit


for _symbols, _emit in [
    ((operator.add, operator.iadd), _arithmetic("fadd", "add")),
    ((operator.sub, operator.isub), _arithmetic("fsub", "sub")),
    ((operator.mul, operator.imul), _arithmetic("fmul", "mul")),
    ((operator.truediv,), _arithmetic("fdiv", "sdiv")),
]:
    for _symbol in _symbols:
        _define_operator(_symbol, _emit)


def _compare(symbol: str, builder: Any, left: Any, right: Any) -> Any:
    is_whole = isinstance(left.type.element, ir.IntType)
    return (builder.icmp_signed if is_whole else builder.fcmp_ordered)(symbol, left, right)


_define_operator(operator.lt, partial(_compare, "<"), compares=True)
_define_operator(operator.gt, partial(_compare, ">"), compares=True)


def _llvm_function(name: str) -> Any:
    @intrinsic
    def call(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(args[0].type, [args[0].type])
            full_name = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
            function = cgutils.get_or_insert_function(builder.module, kind, full_name)
            return builder.call(function, args)

        return vector(vector), emit

    return call


def _extreme(comparison: str) -> Any:
    @intrinsic
    def choose(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = _operands(context, builder, signature.args, args)
            return builder.select(_compare(comparison, builder, a, b), a, b)

        return _first_vector(left, right)(left, right), emit

    return choose


floor, sqrt, absolute = (_llvm_function(name) for name in ("floor", "sqrt", "fabs"))
minimum, maximum = _extreme("<"), _extreme(">")


@intrinsic
def inverse_root(typing: Any, vector: Any) -> Any:
    """Return 1 / sqrt(vector) to a few roundings, by a refined estimate where there is one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, loose = args[0].type, ("afn", "arcp", "contract", "ninf")
        name = f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        ones = kind([1.0] * vector.count)
        return builder.fdiv(ones, builder.call(root, args, fastmath=loose), flags=loose)

    return vector(vector), emit


@intrinsic
def any_of(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


@intrinsic
def bits_of(typing: Any, mask: Any) -> Any:
    """Return the integer whose bit k is mask[k]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def first_of(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], cgutils.int32_t(0))

    return vector.dtype(vector), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = args[0].type.element
        kind = ir.FunctionType(element, [element, args[0].type])
        name = f"llvm.vector.reduce.fadd.v{vector.count}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [element(-0.0), args[0]], fastmath=("reassoc",))

    return vector.dtype(vector), emit


@intrinsic
def to_int32(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptosi(args[0], context.get_value_type(signature.return_type))

    return VectorType(types.int32, vector.count)(vector), emit


@intrinsic
def to_real(typing: Any, vector: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(args[0], args[1].type)

    return like(vector, like), emit


def address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Return the address of `vector` in the contiguous array args[0], at flat index args[1]."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for end in index, builder.add(index, index.type(vector.count - 1)):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    start = builder.gep(array.data, [index], inbounds=True)
    return builder.bitcast(start, context.get_value_type(vector).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """Return array.flat[index : index + len(width)]."""
    vector = VectorType(array.dtype, width.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, signature, args, vector), align=4)

    return (vector(array, index, width), emit) if array.layout == "C" else None


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    one = VectorType(kind.dtype, 1)
    at = address(context, builder, one(kind, types.intp), (array, index), one)
    return builder.load(builder.bitcast(at, context.get_value_type(kind.dtype).as_pointer()))


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index], without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _entry(context, builder, array, *args)

    return (array.dtype(array, types.intp), emit) if array.layout == "C" else None


@intrinsic
def gather(typing: Any, array: Any, origin: Any, indices: Any) -> Any:
    """Return array.flat[origin + indices]."""
    vector = VectorType(array.dtype, indices.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = context.get_value_type(vector)(ir.Undefined)
        for lane in map(cgutils.int32_t, range(indices.count)):
            index = builder.sext(builder.extract_element(args[2], lane), args[1].type)
            element = _entry(context, builder, array, args[0], builder.add(args[1], index))
            found = builder.insert_element(found, element, lane)
        return found

    return (vector(array, types.intp, indices), emit) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array.flat[index] into the cache. The index may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        options = map(cgutils.int32_t, (0, 3, 1))  # to read, into every level, as data
        builder.call(function, [builder.bitcast(start, cgutils.voidptr_t), *options])

    return types.void(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """array.flat[index : index + len(vector)] = vector"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, signature, args, vector), align=4)

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, index, vector), emit) if fits else None


@intrinsic
def zeros(typing: Any, array: Any, width: Any) -> Any:
    """Return a vector of zeros of the array's element type."""
    vector = VectorType(array.dtype, width.count)
    return vector(array, width), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def ramp(typing: Any, array: Any, width: Any) -> Any:
    """Return the vector 0, 1, 2, ... in the array's element type."""
    vector = VectorType(array.dtype, width.count)
    steps = list(range(width.count))
    return vector(array, width), lambda context, *_: context.get_value_type(vector)(steps)


@intrinsic
def copies(typing: Any, vector: Any, count: Any) -> Any:
    """Return a tuple of len(count) copies of the vector."""
    result = types.UniTuple(vector, count.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, result, [args[0]] * count.count)

    return result(vector, count), emit


@intrinsic
def add_multiples(typing: Any, sums: Any, vector: Any, array: Any, index: Any) -> Any:
    """Return the tuple of sums[k] + vector * array.flat[index + k]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        results = []
        for k, before in enumerate(cgutils.unpack_tuple(builder, args[0])):
            factor = _entry(context, builder, array, args[2], builder.add(args[3], args[3].type(k)))
            factors = _operands(context, builder, (vector, array.dtype), (args[1], factor))[1]
            product = builder.fmul(args[1], factors, flags=["contract"])
            results.append(builder.fadd(before, product, flags=["contract"]))
        return context.make_tuple(builder, sums, results)

    return sums(sums, vector, array, types.intp), emit


def _rearrangement(picks: Callable[[int, int], Sequence[int]]) -> Any:
    """Make an intrinsic that picks from (first, second), by a rule on their two widths."""

    @intrinsic
    def rearrange(typing: Any, first: Any, second: Any) -> Any:
        chosen = picks(first.count, second.count)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return shuffle(builder, args[0], args[second == first], chosen)

        return VectorType(first.dtype, len(chosen))(first, second), emit

    return rearrange


# interleave(ab, cd) = acbd; join(ab, cd) = abcd
interleave = _rearrangement(lambda n, _: [i // 2 + i % 2 * n for i in range(2 * n)])
# evens(ab, cd) = ac; odds(ab, cd) = bd
evens = _rearrangement(lambda n, _: range(0, 2 * n, 2))
odds = _rearrangement(lambda n, _: range(1, 2 * n, 2))
join = _rearrangement(lambda n, _: range(2 * n))
# With a width of 2: stretch(ab) = aabb; head(abcd) = ab; tail(abcd) = cd
stretch = _rearrangement(lambda n, width: [i // width for i in range(n * width)])
head = _rearrangement(lambda n, width: range(width))
tail = _rearrangement(lambda n, width: range(n - width, n))


def _halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [shuffle(builder, vector, vector, range(n, n + half)) for n in (0, half)]


def _permuted(builder: Any, vector: Any, indices: Any) -> Any:
    """Pick float32 numbers with x86's permutations. LLVM would take them through memory."""
    count, wanted = vector.type.count, indices.type.count
    if wanted > REGISTER:
        low, high = (_permuted(builder, vector, half) for half in _halves(builder, indices))
        return shuffle(builder, low, high, range(wanted))
    if count == REGISTER:
        name, args = "avx2.permps" if count == 8 else "avx512.permvar.sf.512", [vector, indices]
    elif count == 32 and REGISTER == 16:
        low, high = _halves(builder, vector)
        name, args = "avx512.vpermi2var.ps.512", [low, indices, high]
    else:
        low, high = (_permuted(builder, half, indices) for half in _halves(builder, vector))
        sign = builder.shl(indices, indices.type([33 - count.bit_length()] * wanted))
        return builder.select(builder.icmp_signed("<", sign, indices.type(None)), high, low)
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    permute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}")
    return builder.call(permute, args)


@intrinsic
def pick(typing: Any, vector: Any, indices: Any) -> Any:
    """Return vector[indices % len(vector)]. Both lengths are powers of two."""
    result = VectorType(vector.dtype, indices.count)
    fills_registers = min(vector.count, indices.count) >= REGISTER

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+avx2" in _FEATURES and vector.dtype == types.float32 and fills_registers:
            return _permuted(builder, *args)
        picked = context.get_value_type(result)(ir.Undefined)
        within = builder.and_(args[1], args[1].type([vector.count - 1] * indices.count))
        for lane in map(cgutils.int32_t, range(indices.count)):
            element = builder.extract_element(args[0], builder.extract_element(within, lane))
            picked = builder.insert_element(picked, element, lane)
        return picked

    return result(vector, indices), emit
