"""Arithmetic on a vector register's worth of candidates at once, for numba kernels.

LLVM's loop vectoriser gives up on FFT butterflies, so a function marked ``@lanewise`` is instead run once,
at compile time, on stand-ins that emit vector instructions.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic


def _register_floats() -> int:
    """For the processor that numba compiles for, which NUMBA_CPU_FEATURES can make another than this one.

    A radix-8 butterfly holds 16 vectors, so vectors wider than a register would live in memory.
    """
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    if "+avx512f" in features:
        return 16
    return 8 if "+avx" in features or "+avx2" in features else 4  # SSE and NEON


LANES = _register_floats()
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
# Fused multiply-adds but no reordering, so that a candidate's result is the same in any lane.
_FLAGS = ("contract", "nsz")


@dataclass(frozen=True)
class Index:
    """A whole number."""

    builder: Any
    value: Any

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, self._operand(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, self._operand(other)))

    def _operand(self, other: "Index | int") -> Any:
        return other.value if isinstance(other, Index) else self.value.type(other)


@dataclass(frozen=True)
class Reals:
    """One float32 in each lane."""

    builder: Any
    value: Any

    def __add__(self, other: "Reals | float") -> "Reals":
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: "Reals | float") -> "Reals":
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: "Reals | float") -> "Reals":
        return self._apply(self.builder.fmul, other)

    def __neg__(self) -> "Reals":
        return Reals(self.builder, self.builder.fneg(self.value, flags=_FLAGS))

    def __abs__(self) -> "Reals":
        return self._call("fabs")

    def sqrt(self) -> "Reals":
        return self._call("sqrt")

    def maximum(self, other: "Reals") -> "Reals":
        # Not a comparison and a select, which LLVM turns into a masked store: AMD's are very slow.
        return self._call("maxnum", other, flags=("nnan", "nsz"))

    def shuffle(self, other: "Reals", lanes: list[int]) -> "Reals":
        """The given lanes of this vector and the other, laid end to end."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return Reals(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def _call(self, name: str, *others: "Reals", flags: tuple[str, ...] = ()) -> "Reals":
        operands = [operand.value for operand in (self, *others)]
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return Reals(self.builder, self.builder.call(function, operands, fastmath=flags))

    def _apply(self, operation: Any, other: "Reals | float") -> "Reals":
        operand = other.value if isinstance(other, Reals) else ir.Constant(_VECTOR, [float(other)] * LANES)
        return Reals(self.builder, operation(self.value, operand, flags=_FLAGS))


@dataclass(frozen=True)
class Complexes:
    """One complex64 in each lane."""

    real: Reals
    imag: Reals

    def __add__(self, other: "Complexes") -> "Complexes":
        return Complexes(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complexes") -> "Complexes":
        return Complexes(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complexes | Reals | float") -> "Complexes":
        if not isinstance(other, Complexes):
            return Complexes(self.real * other, self.imag * other)
        return Complexes(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def __neg__(self) -> "Complexes":
        return Complexes(-self.real, -self.imag)

    def times_j(self) -> "Complexes":
        return Complexes(-self.imag, self.real)

    def dot(self, other: "Complexes") -> Reals:
        """Re(conj(self)·other)."""
        return self.real * other.real + self.imag * other.imag


@dataclass(frozen=True)
class Memory:
    """A C-contiguous array seen as flat float32, with no bounds check.

    Indexing reads and writes ``Complexes``, each stored as its real lanes and then its imaginary ones.
    """

    builder: Any
    data: Any

    def __getitem__(self, at: Index) -> Complexes:
        return Complexes(self.load(at * (2 * LANES)), self.load(at * (2 * LANES) + LANES))

    def __setitem__(self, at: Index, value: Complexes) -> None:
        self.store(at * (2 * LANES), value.real)
        self.store(at * (2 * LANES) + LANES, value.imag)

    def load(self, offset: Index) -> Reals:
        return Reals(self.builder, self.builder.load(self._pointer(offset, _VECTOR), align=4))

    def store(self, offset: Index, value: Reals) -> None:
        self.builder.store(value.value, self._pointer(offset, _VECTOR), align=4)

    def broadcast(self, at: Index) -> Complexes:
        """Element ``at`` of a complex64 array, in every lane."""
        parts = []
        for offset in (at * 2, at * 2 + 1):
            scalar = self.builder.load(self._pointer(offset, ir.FloatType()))
            first = self.builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
            parts.append(Reals(self.builder, first).shuffle(Reals(self.builder, first), [0] * LANES))
        return Complexes(*parts)

    def interpolate(self, position: Reals, last: int) -> Complexes:
        """Each lane's own point on a complex64 curve of ``last`` + 2 points, with straight lines between."""
        builder = self.builder
        # Clamped, NaN included, because nothing else keeps the reads inside the array.
        limit = ir.Constant(_VECTOR, [float(last)] * LANES)
        inside = builder.select(builder.fcmp_ordered("<", position.value, limit), position.value, limit)
        below = builder.fptosi(inside, ir.VectorType(ir.IntType(32), LANES))
        # One load of four floats brings a lane both its points; shuffling is quicker than a gather.
        points = [builder.extract_element(below, ir.IntType(32)(lane)) for lane in range(LANES)]
        parts = self.four_each([Index(builder, builder.zext(at, ir.IntType(64))) * 2 for at in points])
        low, high = Complexes(*parts[:2]), Complexes(*parts[2:])
        return low + (high - low) * (position - Reals(builder, builder.sitofp(below, _VECTOR)))

    def four_each(self, offsets: list[Index]) -> list[Reals]:
        """Four vectors, in which each lane has the four floats from its own offset on."""
        four = ir.VectorType(ir.FloatType(), 4)
        vectors = []
        for first in range(4):
            pieces = [self.builder.load(self._pointer(at, four), align=4) for at in offsets[first::4]]
            joined = [Reals(self.builder, piece) for piece in pieces]
            while len(joined) > 1:
                both = list(range(2 * LANES // len(joined)))
                joined = [a.shuffle(b, both) for a, b in zip(joined[::2], joined[1::2], strict=True)]
            vectors += joined
        # Transposed within each four lanes, since shuffles across them are slow on AVX2.
        low = [lane // 4 * 4 + lane % 4 // 2 + lane % 2 * LANES for lane in range(LANES)]
        zips = low, [lane + 2 for lane in low]
        for _ in range(2):
            vectors = [vectors[i].shuffle(vectors[i + 2], lanes) for i in range(2) for lanes in zips]
        return vectors

    def whole_number(self, at: Index) -> Index:
        """Element ``at`` of an int64 array."""
        return Index(self.builder, self.builder.load(self._pointer(at * 2, ir.IntType(64))))

    def _pointer(self, offset: Index, kind: Any) -> Any:
        floats = self.builder.bitcast(self.data, ir.FloatType().as_pointer())
        return self.builder.bitcast(self.builder.gep(floats, [offset.value]), kind.as_pointer())


@contextmanager
def each(count: Index) -> Iterator[Index]:
    """The body runs for each index below ``count``."""
    with cgutils.for_range(count.builder, count.value) as loop:
        yield Index(count.builder, loop.index)


def accumulate(
    count: Index, start: list[Reals], advance: Callable[[Index, list[Reals]], list[Reals]]
) -> list[Reals]:
    """``start`` after ``advance(at, values)`` for each ``at`` below ``count``, kept in registers meanwhile."""
    builder = count.builder
    slots = [cgutils.alloca_once_value(builder, value.value) for value in start]

    def current() -> list[Reals]:
        return [Reals(builder, builder.load(slot)) for slot in slots]

    with each(count) as at:
        for slot, value in zip(slots, advance(at, current()), strict=True):
            builder.store(value.value, slot)
    return current()


def lanewise(body: Callable[..., None]) -> Callable[..., None]:
    """Make ``body`` callable from a kernel. It sees arrays as ``Memory`` and integers as ``Index``."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        arguments: list[Memory | Index] = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True):
            if isinstance(kind, types.Array):
                arguments.append(Memory(builder, context.make_array(kind)(context, builder, value).data))
            else:
                arguments.append(Index(builder, context.cast(builder, value, kind, types.int64)))
        body(*arguments)
        return context.get_dummy_value()

    def choose_signature(typing_context: Any, *kinds: Any) -> Any:
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
            return None
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    choose_signature.__name__ = body.__name__
    compiled: Callable[..., None] = intrinsic(choose_signature)
    return compiled
