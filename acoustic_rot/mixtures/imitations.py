"""What training keeps of a clip's imitations."""

from typing import TypeAlias

from acoustic_rot.mixtures.centroids import Centroids

# Of another recorder only the change in the means is kept, for the ground cost to ignore.
RECORDER = "recorder"
# These are whole copies, which the machine learns from beside their clip.
BACKGROUND, ROOM = COPIES = "background", "room"

# By kind, and then by stream. A clip that was not imitated has none.
Imitations: TypeAlias = dict[str, dict[str, Centroids]]
