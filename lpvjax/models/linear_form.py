"""A model of any kind as an `LPVSS`, for what needs matrices; or what to do instead."""

from lpvjax.core.errors import DataError
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.input_output import LPVIO
from lpvjax.models.lpvss import LPVSS, check_state_space


def as_lpvss(model: object) -> LPVSS:
    if isinstance(model, GreyBox):
        raise DataError(
            "This needs matrices, and a GreyBox is your own code. Pass model.frozen(p, x=, u=), "
            "which is its linearisation there, or identify an LPVSS from its simulation."
        )
    if isinstance(model, LPVIO):
        return model.lpvss._with_provenance(model._provenance)
    return check_state_space(model)
