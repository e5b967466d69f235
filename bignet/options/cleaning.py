"""The options that ask for decisions about blunders and variances."""

from dataclasses import dataclass

from bignet._errors import bad_input
from bignet.options.declaration import Record, option
from bignet.options.kinds import SWITCH, Choice


@dataclass(frozen=True)
class Cleaning(Record):
    """The decisions that they lead to stay in force in later updates, but the search is not repeated unless asked."""

    heading = "quality control"

    robust: bool = option(False, SWITCH, "find blunders and set them aside")
    test: str = option("auto", Choice("auto", "baarda", "pope"), "of a robust adjustment; default: auto")
    variance_components: bool = option(False, SWITCH, "estimate and apply each group's sigmas")
    horizontal_vertical: bool = option(False, SWITCH, "with variance components: two for each group of GNSS vectors")
    as_ngs: bool = option(False, SWITCH, "with those two: divide the residuals between them as NGS's ADJUST does")
    skip_loose: bool = option(False, SWITCH, "leave out the stations that nothing determines, and list them")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.test != "auto" and not self.robust:
            raise bad_input("test", "it chooses the test of a robust adjustment, so ask for that too")
        if self.horizontal_vertical and not self.variance_components:
            raise bad_input("horizontal_vertical", "it divides the variance components, so ask for those too")
        if self.as_ngs and not self.horizontal_vertical:
            raise bad_input("as_ngs", "it concerns horizontal and vertical variance components, so ask for those too")

    def __bool__(self) -> bool:
        """Whether anything is to be decided from the residuals."""
        return self.robust or self.variance_components
