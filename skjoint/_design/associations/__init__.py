"""The ways in which a marker can enter the hazard, one file each, and their registry."""

from typing import Any

from skjoint._design.associations.area import Area
from skjoint._design.associations.base import Association
from skjoint._design.associations.latent import Latent
from skjoint._design.associations.shared import Shared
from skjoint._design.associations.slope import Slope
from skjoint._design.associations.value import Value
from skjoint._messages import check_choice

ASSOCIATIONS: dict[str, type[Association]] = {
    kind.name: kind for kind in (Latent, Shared, Value, Slope, Area)
}


def read_association(label: Any) -> Association:
    """Return the association with this label, whether a user wrote it or a model stored it."""
    check_choice("association", label, tuple(ASSOCIATIONS))
    return ASSOCIATIONS[label]()
