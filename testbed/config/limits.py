"""What counts as clean."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from testbed.config.masks import MaskSetting
from testbed.config.reading import Table


def _droppable(value: Any) -> Any:
    if value is True:
        raise ValueError("give the limit in dB, or false to drop it")
    return None if value is False else value


def _shape(value: Any) -> str:
    return "<table>" if isinstance(value, dict) else "<number>"


_Evm = Annotated[float, Field(lt=0)]
_EvmOrTable = Annotated[
    Annotated[_Evm, Tag("<number>")] | Annotated[dict[str, _Evm], Tag("<table>")], Discriminator(_shape)
]


class Limits(Table):
    """A limit that is dropped, by ``false`` in the plan, is None."""

    evm_db: Annotated[_EvmOrTable | None, BeforeValidator(_droppable)] = -29.1  # or one for each modulation
    aclr_db: Annotated[Annotated[float, Field(gt=0)] | None, BeforeValidator(_droppable)] = 30.0
    mask: MaskSetting = None
    search: bool = False

    @model_validator(mode="after")
    def _something_to_search_for(self) -> Self:
        if self.search and self.evm_db is None and self.aclr_db is None and self.mask is None:
            raise ValueError("with every limit dropped there is nothing to search for; set search = false")
        return self

    def bounds(self, modulation: str) -> dict[str, float]:
        """The limits in force, by the names that ``limited_by`` has for them."""
        evm_db = self.evm_db
        if isinstance(evm_db, dict):
            if modulation not in evm_db:
                raise ValueError(f"limits.evm_db has no limit for {modulation}; add one")
            evm_db = evm_db[modulation]
        bounds = {"evm": evm_db, "aclr": self.aclr_db, "mask": None if self.mask is None else 0.0}
        return {name: bound_db for name, bound_db in bounds.items() if bound_db is not None}
