"""Explicit vector (SIMD) arithmetic for Numba kernels.

A `Simd` value is a few vectors, which the compiler keeps in AVX-512, AVX2 or NEON registers. The usual
operators act on each position (*lane*) of a vector separately, and accept plain numbers too. Nothing is
reordered, so the result in one lane does not depend on the width of the vector or on the other lanes.

`allocate` makes an array of such values. In a kernel, `pointer(array)` indexes it without reference counts
or checks, and `pointer + n` moves along it. `window(array)` views the same memory number by number: item i
is then the vector that starts at number i.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from postrisk_mpi.arrays import Floats

Vectors = NDArray[np.void]

intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic  # callers omit the first argument
_INDEX = ir.IntType(32)


@functools.cache
def register_bytes() -> int:
    """Return the size of this processor's vector registers."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    flags = features.split(",")
    return 64 if "+avx512f" in flags else 32 if "+avx" in flags else 16


def item_type(width: int, count: int = 1, number: DTypeLike = np.float64) -> np.dtype[np.void]:
    """Items of `count` vectors of `width` numbers. NumPy sees an array's numbers as array["values"]."""
    return np.dtype([("values", number, (count, width))], align=True)


def aligned(make: Callable[..., Floats], shape: tuple[int, ...], number: DTypeLike = np.float64) -> Floats:
    """Return an array from `np.zeros` or `np.empty` that starts at a cache line."""
    size = math.prod(shape)
    raw = make(size + 16, number)
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + size].reshape(shape)


def allocate(length: int, width: int, number: DTypeLike = np.float64) -> Vectors:
    """Return vectors of zeros, aligned with the cache lines."""
    item = item_type(width, 1, number)
    size = length * item.itemsize
    return aligned(np.zeros, (math.ceil(size / 8),)).view(np.uint8)[:size].view(item)


class Simd(types.Type):
    """Numba's type for `count` vectors of `width` numbers each."""

    def __init__(self, number: Any, count: int, width: int) -> None:
        self.number = number
        self.count = count
        self.width = width
        super().__init__(f"Simd({number}, {count}, {width})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.number.bitwidth == 64 else ir.FloatType(), self.width)


class Pointer(types.Type):
    """The address of items, which lie one `unit` apart."""

    def __init__(self, item: Any, unit: Any) -> None:
        self.item = item
        self.unit = unit
        super().__init__(f"Pointer({item}, {unit})")


@register_model(Simd)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Simd) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.count))


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pointer) -> None:
        super().__init__(manager, kind, manager.lookup(kind.unit).get_value_type().as_pointer())


def _item(array: Any) -> Any:
    if not isinstance(array.dtype, types.Record):
        return array.dtype
    nested: Any = array.dtype.typeof("values")
    return Simd(nested.dtype, *nested.shape)


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Lower an intrinsic that returns a pointer to the data of its first argument."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(data, context.get_value_type(signature.return_type))


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The start of a contiguous array, which the kernel's caller must keep alive."""
    return Pointer(_item(array), _item(array))(array), address


@intrinsic
def window(_: Any, array: Any) -> Any:
    """Like `pointer`, but item i is the vector that starts at number i."""
    return Pointer(_item(array), _item(array).number)(array), address


@intrinsic
def plain_window(_: Any, array: Any, width: Any) -> Any:
    """Like `window`, for an ordinary contiguous array of numbers. `width` is a constant."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    return Pointer(Simd(array.dtype, 1, width.literal_value), array.dtype)(array, width), address


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _vectors(context: Any, builder: Any, value: Any, kind: Any, wanted: Simd) -> list[Any]:
    """Return the machine vectors of a value; a number or a single vector is repeated."""
    if isinstance(kind, Simd):
        return [builder.extract_value(value, n % kind.count) for n in range(wanted.count)]
    number = context.cast(builder, value, kind, wanted.number)
    first = builder.insert_element(wanted.vector(ir.Undefined), number, _INDEX(0))
    return [_shuffle(builder, first, first, [0] * wanted.width)] * wanted.count


def _widest(*kinds: Any) -> Simd | None:
    return max((kind for kind in kinds if isinstance(kind, Simd)), key=lambda k: k.count, default=None)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return the lowering of an operation, given how to emit it for one machine vector of each argument."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = signature.return_type
        columns = [_vectors(context, builder, *arg, result) for arg in zip(args, signature.args, strict=True)]
        return cgutils.pack_array(builder, [emit(builder, *row) for row in zip(*columns, strict=True)])

    return lower


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        vector = args[0].type
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        kind = ir.FunctionType(vector, [vector] * len(args))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), args)

    return emit


def _operator(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _widest(a, b))
    for kinds in ((Simd, Simd), (Simd, types.Number), (types.Number, Simd)):
        lower_builtin(function, *kinds)(_lanewise(emit))


for _name, _emit in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _operator(getattr(operator, _name), getattr(ir.IRBuilder, _emit))
    _operator(getattr(operator, f"i{_name}"), getattr(ir.IRBuilder, _emit))
type_callable(operator.neg)(lambda _: lambda a: _widest(a))
lower_builtin(operator.neg, Simd)(_lanewise(ir.IRBuilder.fneg))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction and with one rounding where the processor has it."""
    return _widest(a, b, c)(a, b, c), _lanewise(_llvm("fmuladd"))  # type: ignore[misc]


@intrinsic
def root(_: Any, a: Any) -> Any:
    return a(a), _lanewise(_llvm("sqrt"))


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return a(a), _lanewise(_llvm("fabs"))


@intrinsic
def rounded_like(_: Any, like: Any, value: Any) -> Any:
    """A vector in the other precision, which is that of the pointer `like`."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        convert = builder.fpext if like.item.number.bitwidth == 64 else builder.fptrunc
        return cgutils.pack_array(builder, [convert(builder.extract_value(args[1], 0), like.item.vector)])

    return like.item(like, value), lower


def _choose(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


@intrinsic
def if_above(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where a > b, and `no` in the others."""
    return a(a, b, yes, no), _lanewise(_choose)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), _lanewise(lambda builder, x, y: _choose(builder, x, y, x, y))


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), _lanewise(lambda builder, x, y: _choose(builder, y, x, x, y))


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """`number` in every lane of a value of the kind that the pointer `like` holds."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, _vectors(context, builder, args[1], number, like.item))

    return like.item(like, number), lower


@intrinsic
def shifted(_: Any, before: Any, current: Any) -> Any:
    """The vector that starts one number earlier than `current`, given the vector `before` it."""
    picks = list(range(before.width - 1, 2 * before.width - 1))
    return before(before, current), _lanewise(lambda builder, a, b: _shuffle(builder, a, b, picks))


@intrinsic
def power_of_two(_: Any, a: Any) -> Any:
    """2 to the power n in double precision, from a = ROUNDER + n."""

    def emit(builder: Any, value: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), a.width)
        biased = builder.add(builder.bitcast(value, integers), integers([1023] * a.width))
        return builder.bitcast(builder.shl(biased, integers([52] * a.width)), value.type)

    return a(a), _lanewise(emit)


ROUNDER = 1.5 * 2.0**52  # adding it rounds a double to a whole number, held in its last bits


@intrinsic
def part(_: Any, value: Any, index: Any) -> Any:
    """One of a value's vectors; `index` is a constant."""
    if not isinstance(index, types.IntegerLiteral):
        return None

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_value(args[0], index.literal_value)])

    return Simd(value.number, 1, value.width)(value, index), lower


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The sum of a vector's lanes, by halves. It is for kernels whose lanes all belong to one field."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = builder.extract_value(args[0], 0)
        while half := vector.type.count // 2:
            halves = (_shuffle(builder, vector, vector, list(range(n, n + half))) for n in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return value.number(value), lower


def _lane_addresses(builder: Any, start: Any, offsets: Any, width: int) -> list[Any]:
    return [builder.gep(start, [builder.load(builder.gep(offsets, [_INDEX(n)]))]) for n in range(width)]


@intrinsic
def gather(_: Any, like: Any, start: Any, offsets: Any) -> Any:
    """A vector of the kind that `like` holds, with start[offsets[n]] in lane n."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = like.item.vector(ir.Undefined)
        for n, place in enumerate(_lane_addresses(builder, args[1], args[2], like.item.width)):
            vector = builder.insert_element(vector, builder.load(place), _INDEX(n))
        return cgutils.pack_array(builder, [vector])

    return like.item(like, start, offsets), lower


@intrinsic
def scatter(_: Any, value: Any, start: Any, offsets: Any) -> Any:
    """Store lane n of a vector in start[offsets[n]]."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = builder.extract_value(args[0], 0)
        for n, place in enumerate(_lane_addresses(builder, args[1], args[2], value.width)):
            builder.store(builder.extract_element(vector, _INDEX(n)), place)
        return context.get_dummy_value()

    return types.none(value, start, offsets), lower


def _loaded(item: Any) -> Any:
    return types.intp if isinstance(item, types.Integer) else item


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return _loaded(args[0].item)(args[0], types.intp) if isinstance(args[0], Pointer) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return types.none(args[0], types.intp, args[0].item) if isinstance(args[0], Pointer) else None


@infer_global(operator.add)
@infer_global(operator.iadd)
class _Advance(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return args[0](args[0], types.intp) if len(args) == 2 and isinstance(args[0], Pointer) else None


@lower_builtin(operator.add, Pointer, types.Integer)
@lower_builtin(operator.iadd, Pointer, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]], inbounds=True)


def _place(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = context.get_value_type(signature.args[0].item)
    return builder.bitcast(_advance(context, builder, signature, args), kind.as_pointer())


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = builder.load(_place(context, builder, signature, args), align=4)
    return context.cast(builder, value, signature.args[0].item, signature.return_type)


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _place(context, builder, signature, args), align=4)
    return context.get_dummy_value()
