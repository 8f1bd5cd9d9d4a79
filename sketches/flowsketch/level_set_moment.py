"""Fp for p > 1 with few state changes. flowsketch.level_sets has the method."""

from flowsketch.level_sets import LevelSets


class LevelSetMoment(LevelSets):
    """Estimates Fp. `error` is about the relative standard error."""

    name = "level_set_moment"

    def estimate(self) -> float:
        return self.moment(self.p)
