"""What a flow's `contact` means over zones and ages."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...kernels.compartmental import mixing
from ..scenario import expression
from ..scenario.expression import evaluate
from .dynamics import MOBILITY_SCALE, Dynamics, Values


class Contacts:
    """Its arrays travel in `args`, under names with an @, so that a twin can have its own."""

    def __init__(self, dynamics: Dynamics, values: Values, parameters: Values) -> None:
        self._dynamics = dynamics
        self._commutes, self._has_ages = "@commuting" in values, "@contacts" in values
        # Whether people meet only those of their own cell.
        self.local = not (self._commutes or self._has_ages)
        self._scale_moves = "t" in expression.names(dynamics.mobility_scale)
        self._arrays: dict[str, Any] = {}
        if self._has_ages:
            self._arrays["@contacts"] = values["@contacts"]
        if "@origins" in values:
            links = (values[key] for key in ("@origins", "@destinations", "@commuting"))
            self._arrays["@commuting"] = mixing.Sparse(*links)
        elif self._commutes:
            dense = mixing.Dense(values["@commuting"])
            if dynamics.folded:
                dense = mixing.folded(dense, parameters[MOBILITY_SCALE], parameters["N"])
            self._arrays["@commuting"] = dense
        if self._commutes:
            self._away = values["@away"].reshape(-1, *[1] * self._has_ages)

    def settings(self, args: Values) -> dict[str, Any]:
        """What holds for a piece of time."""
        found = self._arrays | {"1/N": mixing.inverse(jnp.asarray(args["N"]))}
        return found if self._scale_moves else found | self._crowding({**args, **found})

    def moment(self, scope: Values) -> dict[str, Any]:
        """What has to be found anew at each moment."""
        if self._dynamics.steady_population:
            return self._crowding(scope) if self._scale_moves else {}
        return {"1/N": mixing.inverse(scope["N"])} | self._crowding(scope)

    def met(self, people: Array, scope: Values) -> Array:
        """The share of each cell's contacts who are among `people`; if `local`, their number."""
        if self.local:
            return people
        if not self._commutes:
            return mixing.across_ages(scope["@contacts"], people * scope["1/N"])
        commuting = scope["@commuting"]
        if self._dynamics.folded:
            return commuting.to_destinations(people)
        shares = mixing.present(commuting, scope["@scale"], people) * scope["@1/present"]
        if self._has_ages:
            shares = mixing.across_ages(scope["@contacts"], shares)
        return mixing.experienced(commuting, scope["@scale"], shares)

    def moving_shares(self, scope: Values) -> tuple[Array, ...]:
        """The shares who leave and who stay, if they change. Neither may turn negative."""
        if not self._commutes or self._dynamics.mobility_scale == MOBILITY_SCALE:
            return ()
        leaving = jnp.broadcast_to(scope["@scale"] * self._away, scope["N"].shape)
        return leaving, 1 - leaving

    def _crowding(self, scope: Values) -> dict[str, Any]:
        if not self._commutes or self._dynamics.folded:
            return {}
        scale = jnp.asarray(evaluate(self._dynamics.mobility_scale, scope, jnp), scope["N"].dtype)
        present = mixing.present(scope["@commuting"], scale, scope["N"])
        return {"@scale": scale, "@1/present": mixing.inverse(present)}
