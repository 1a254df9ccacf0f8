"""Try each driver's commands on its instrument, with the amplifier out of the circuit."""

from testbed.live.selftest.findings import SelfTest
from testbed.live.selftest.replay import replay_selftest
from testbed.live.selftest.session import selftest_bench

__all__ = ["SelfTest", "replay_selftest", "selftest_bench"]
