"""What a search takes over from an earlier model of the same inputs and outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from keras_minn.domain.shared_levels import SharedLevels
from keras_minn.networks.members import OnNodes
from keras_minn.networks.model import Average, Model, Trained


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The earlier model's networks, and what their weights depend on.

    Attributes:
        forms: in which its outputs were learnt, by their names.
        levels: that its shapes shared, if they were meshed anew.
        seen: the `run_ids` of the runs that it knew. New runs validate best, as its weights have not learnt them.
    """

    networks: Sequence[Trained]
    forms: Mapping[str, str]
    levels: SharedLevels | None
    seen: np.ndarray

    @classmethod
    def of(cls, model: Model, forms: Mapping[str, str], seen: np.ndarray) -> Self:
        members = [member for part in model.parts if isinstance(part, Average) for member in part.members]
        domains = [member.encoder.domains for member in members if isinstance(member, OnNodes)]
        levels = next((each for each in domains if isinstance(each, SharedLevels)), None)
        return cls([each for part in model.parts for each in part.networks()], forms, levels, seen)
