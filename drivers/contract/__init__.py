"""What every driver of a role has to do, whatever the instrument. Our own drivers pass these very checks."""

from typing import Any


class ContractError(AssertionError):
    """A driver does not do what its role promises."""


def check_driver(driver: type, role: str, **settings: Any) -> list[str]:
    """Run the checks of a role, and return the names of those that were run. Raises ``ContractError``.

    ``role`` is source, receiver, supply, attenuator or power_meter, and ``settings`` are the keys of its table.
    Without an ``address`` all checks run, on the emulator that ``driver.EMULATED_AS`` names. With one, those run
    that need no emulator, on whatever is there: **disconnect the amplifier**. A supply is taken to 12 V and 0.5 A,
    and no RF is switched on.
    """
    from drivers.conformance import emulated_as
    from drivers.contract.bench import Trial
    from drivers.contract.checks import CHECKS

    if role not in CHECKS:
        raise ValueError(f"unknown role {role!r}; choose from {', '.join(CHECKS)}")
    like = emulated_as(driver)
    if not (like or "address" in settings):
        raise ValueError(
            f"{driver.__name__} is no ScpiInstrument with an EMULATED_AS, so give an address to try it on"
        )
    done = []
    for check, needs_emulator in CHECKS[role]:
        if needs_emulator and "address" in settings:
            continue
        try:
            with Trial(driver, role, settings, None if "address" in settings else like) as trial:
                check(trial)
        except Exception as error:
            what = error if isinstance(error, ContractError) else f"{type(error).__name__}: {error}"
            raise ContractError(f"{driver.__name__} fails {check.__name__}: {what}") from error
        done.append(check.__name__)
    return done
