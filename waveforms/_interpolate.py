"""The resampler's inner loop, apart so that it is compiled on first use. For each i up to ``count``:

position = start + step * i
base = int(position)
out[i] = sum(bank[int((position - base) * phases + 0.5)] * samples[base : base + taps])
"""

from collections.abc import Callable

from llvmlite import ir

from waveforms.native import DOUBLE, INDEX, SINGLE, Builder

TAPS_AT_ONCE = 16


def _build() -> Callable[..., None]:
    array = SINGLE.as_pointer()  # complex values are pairs
    code = Builder(array, array, INDEX, INDEX, DOUBLE, DOUBLE, array, INDEX)
    samples, bank, phases, taps, start, step, out, count = code.function.args
    width = 2 * TAPS_AT_ONCE
    with code.counting(count) as (i,):
        position = code.fadd(start, code.fmul(step, code.sitofp(i, DOUBLE)))
        base = code.fptosi(position, INDEX)
        phase = code.fmul(code.fsub(position, code.sitofp(base, DOUBLE)), code.sitofp(phases, DOUBLE))
        row = code.mul(code.fptosi(code.fadd(phase, DOUBLE(0.5)), INDEX), taps)
        with code.counting(taps, TAPS_AT_ONCE, ir.VectorType(SINGLE, width)(None)) as loop:
            tap, total = loop
            weights = code.pick(
                code.read(bank, code.add(row, tap), TAPS_AT_ONCE), [k // 2 for k in range(width)]
            )
            values = code.read(samples, code.mul(code.add(base, tap), INDEX(2)), width)
            loop[1] = total = code.fadd(total, code.fmul(weights, values))
        while (width := width // 2) >= 2:  # fold the sums in half, down to one complex value
            total = code.fadd(code.pick(total, [*range(width)]), code.pick(total, [*range(width, 2 * width)]))
        code.write(out, code.mul(i, INDEX(2)), total)
    return code.compiled()


interpolate = _build()
