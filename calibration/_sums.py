"""The inner loop of an amplifier's curves, apart so that it is compiled on first use. For each i up to ``count``:

(a, b), (c, d) = sent[i], seen[i]
sums[group[i]] += [a·a, b·b, c·c, d·d, c·a, d·b, d·a, c·b]
"""

from collections.abc import Callable
from functools import cache

from llvmlite import ir

from waveforms.native import DOUBLE, INDEX, SINGLE, Builder

PRODUCTS = 8


@cache
def add_up(single: bool) -> Callable[..., None]:
    """For samples of single precision, or of double. The sums are always of double."""
    samples = (SINGLE if single else DOUBLE).as_pointer()
    code = Builder(INDEX.as_pointer(), samples, samples, DOUBLE.as_pointer(), INDEX)
    group, sent, seen, sums, count = code.function.args
    with code.counting(count) as (i,):
        pair = code.mul(i, INDEX(2))
        values = code.pick(code.read(sent, pair, 2), [0, 1, 2, 3], code.read(seen, pair, 2))
        if single:
            values = code.fpext(values, ir.VectorType(DOUBLE, 4))
        products = code.fmul(
            code.pick(values, [0, 1, 2, 3, 2, 3, 3, 2]), code.pick(values, [0, 1, 2, 3, 0, 1, 0, 1])
        )
        row = code.mul(code.load(code.gep(group, [i])), INDEX(PRODUCTS))
        code.write(sums, row, code.fadd(code.read(sums, row, PRODUCTS), products))
    return code.compiled()
