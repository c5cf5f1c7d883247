"""One family's attempt in a race."""

from dataclasses import dataclass, field

from keras_minn.networks.members import Member
from keras_minn.search.candidate import Base, Spec, State
from keras_minn.search.families import Family


@dataclass(eq=False)
class Entry:
    """What the race knows of an attempt.

    Attributes:
        spec: None if it was not tried. `note` then says why.
        base: the entry that it corrects.
        seconds: that the race has spent on it, preparation included.
        rate: its predictions a second, once they are measured.
        member: the model of its state, once that was asked for.
    """

    family: Family
    spec: Spec | None = None
    state: State = field(default_factory=State)
    base: "Entry | None" = None
    note: str = ""
    seconds: float = 0.0
    rate: float = 0.0
    member: Member | None = None

    @property
    def fitted_base(self) -> Base | None:
        return Base(self.base.spec, self.base.state) if self.base and self.base.spec else None

    @property
    def name(self) -> str:
        """Its name for people."""
        return (self.base.family.corrected if self.base else None) or self.family.name

    def update(self, state: State) -> None:
        self.state = state
        self.member = None
