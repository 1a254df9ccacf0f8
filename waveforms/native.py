"""Short loops as machine code, through the LLVM that numba is built on.

Loading numba itself takes as long as analysing fifteen captures, and these compile in a few milliseconds. No
operation is reordered or fused, so a loop gives the same bits on every processor. None holds the interpreter's lock.
"""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding, ir

INDEX, SINGLE, DOUBLE = ir.IntType(64), ir.FloatType(), ir.DoubleType()
_C_TYPES: dict[Any, Any] = {INDEX: ctypes.c_int64, DOUBLE: ctypes.c_double}


class Builder(ir.IRBuilder):  # type: ignore[misc]
    """Writes one function. An argument is an INDEX, a DOUBLE, or a pointer to an array's values."""

    def __init__(self, *arguments: Any) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), arguments), "kernel")
        super().__init__(function.append_basic_block())

    @contextlib.contextmanager
    def counting(self, stop: Any, step: int = 1, start_with: Any = None) -> Iterator[list[Any]]:
        """A loop from 0, which runs at least once. It gives a list of the counter and, after ``start_with``, of a
        running total. The body puts the new total in its place."""
        before, body = self.block, self.append_basic_block()
        self.branch(body)
        self.position_at_end(body)
        firsts = [INDEX(0)] if start_with is None else [INDEX(0), start_with]
        carried = [self.phi(first.type) for first in firsts]
        yield (latest := list(carried))
        latest[0] = self.add(carried[0], INDEX(step))
        for value, first, following in zip(carried, firsts, latest, strict=True):
            value.add_incoming(first, before)
            value.add_incoming(following, self.block)
        after = self.append_basic_block()
        self.cbranch(self.icmp_signed("<", latest[0], stop), body, after)
        self.position_at_end(after)

    def _vector_at(self, array: Any, index: Any, kind: Any) -> Any:
        return self.bitcast(self.gep(array, [index]), kind.as_pointer())

    def read(self, array: Any, index: Any, count: int) -> Any:
        """``array[index : index + count]``, as a vector."""
        return self.load(self._vector_at(array, index, ir.VectorType(array.type.pointee, count)), align=1)

    def write(self, array: Any, index: Any, vector: Any) -> None:
        self.store(vector, self._vector_at(array, index, vector.type), align=1)

    def pick(self, vector: Any, places: list[int], other: Any = None) -> Any:
        """``vector[places]``. Places past its end are those of ``other``."""
        mask = ir.VectorType(ir.IntType(32), len(places))(places)
        return self.shuffle_vector(vector, vector if other is None else other, mask)

    def compiled(self) -> Callable[..., None]:
        """It takes the address of each array, and checks no bound: that is the caller's to do."""
        self.ret_void()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell them on every system
            features = ""
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(binding.get_host_cpu_name(), features, jit=True)
        self.module.triple = machine.triple
        module = binding.parse_assembly(str(self.module), binding.create_context())
        module.verify()
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        kinds = (_C_TYPES.get(argument.type, ctypes.c_void_p) for argument in self.function.args)
        kernel: Any = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address("kernel"))
        kernel.engine = engine  # which owns the code
        return kernel  # type: ignore[no-any-return]
