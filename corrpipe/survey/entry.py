"""An observation as the planner holds it."""

from dataclasses import dataclass, field

from corrpipe.catalog.catalog import DataFile
from corrpipe.data.observation import ObservationInfo
from corrpipe.data.setups import Calibrator, SetUp


@dataclass(eq=False)
class Entry:
    info: ObservationInfo
    file: DataFile
    file_size: int  # how many observations its file holds
    star: str
    key: str  # of its bootstraps
    place: int  # among its file's observations
    setup: SetUp = field(default_factory=lambda: SetUp("", ""))
    is_calibrator: bool = False
    two_places: bool = False  # whether its star's name is given to two places on the sky
    repeated: set[str] = field(default_factory=set)  # pairs that another file also holds
    calibrated_with: tuple[Calibrator, ...] = ()  # if it came calibrated; sorted by key

    @property
    def pairs(self) -> list[str]:
        return [row.stations for row in self.info.rows if row.stations not in self.repeated]
