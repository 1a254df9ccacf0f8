"""The three studies of Cao, Shao and Hu, "Fractional Fourier Domain PAPR Reduction", rerun in simulation,
and one beyond them."""

from testbed.paper.study import DEFAULT_BLOCKS, OUTPUT_FILES, run_paper

__all__ = ["DEFAULT_BLOCKS", "OUTPUT_FILES", "run_paper"]
