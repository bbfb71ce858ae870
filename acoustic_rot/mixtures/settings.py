"""What decides a clip's mixture."""

from dataclasses import dataclass

from acoustic_rot.util.checks import check_count, check_number

MOST_COMPONENTS = 256


@dataclass(frozen=True)
class MixtureSettings:
    """How frames become a mixture.

    Args:
        components: How many Gaussians EM starts with.
        prune: A component stays if its weight and all its variances exceed this.
        seed: Chooses EM's start. Every clip uses the same draws, whatever its place in a list.
    """

    components: int = 16
    prune: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("components", self.components, most=MOST_COMPONENTS)
        check_number("prune", self.prune, zero=True)
        check_count("seed", self.seed, least=0, most=2**31 - 1)
