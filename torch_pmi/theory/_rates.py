"""The rates of the paper's theorems.

Each holds up to an absolute constant that the paper leaves open. These functions leave it out, so
they tell how a bound scales and are not bounds themselves. ``failure`` is the probability with
which a bound may fail, ``norm`` is ‖h‖, and ``kappa`` is one of the :class:`FrameConstants`.

The theorems on the MLE assume measurement vectors ``Q_t v_i`` of norm at most 1. For vectors of
norm up to L, pass ``tau / L²`` and the frame constants of the vectors divided by L.
"""

import math

from .._core import checks


def global_risk_rate(
    antennas: int,
    rounds: int,
    *,
    tau: float,
    radius: float,
    failure: float = 0.05,
    measurement_norm: float = 1.0,
) -> float:
    """The MLE's excess risk under a design of bounded norm, up to an open constant.

    It is ``(L · radius)² (√d + √log(1/failure)) / (tau √T)``, where no measurement vector
    ``Q_t v_i`` is longer than ``L = measurement_norm`` and ``‖h‖ ≤ radius``. The theorem has L = 1,
    as for unit codewords behind orthonormal probes. Other designs reduce to it, since dividing
    the vectors by L and ``tau`` by L² changes no probability.

    >>> round(global_risk_rate(4, 100, tau=1.0, radius=1.0, failure=math.exp(-1)), 6)
    0.3
    """
    _check(antennas, rounds, tau=tau, radius=radius, measurement_norm=measurement_norm)
    largest_logit = (measurement_norm * radius) ** 2 / tau
    return largest_logit * (antennas**0.5 + _log_inverse(failure) ** 0.5) / rounds**0.5


def local_risk_rate(antennas: int, rounds: int, *, failure: float = 0.05) -> float:
    """The MLE's excess risk after the burn-in, up to an open constant.

    It is ``(d + log(1/failure)) / T``.

    >>> round(local_risk_rate(4, 100, failure=math.exp(-1)), 6)
    0.05
    """
    _check(antennas, rounds)
    return (antennas + _log_inverse(failure)) / rounds


def local_error_rate(
    antennas: int, rounds: int, *, tau: float, norm: float, kappa: float, failure: float = 0.05
) -> float:
    """The MLE's squared distance modulo phase after the burn-in, up to an open constant.

    It is ``tau² (d + log(1/failure)) / (T kappa norm²)``, with the lower frame constant.

    >>> round(local_error_rate(4, 100, tau=1.0, norm=1.0, kappa=0.1, failure=math.exp(-1)), 6)
    0.5
    """
    _check(antennas, rounds, tau=tau, norm=norm, kappa=kappa)
    return (tau / norm) ** 2 * local_risk_rate(antennas, rounds, failure=failure) / kappa


def burn_in_rate(
    antennas: int, *, tau: float, radius: float, norm: float, kappa: float, failure: float = 0.05
) -> float:
    """The rounds from which the local rates are proved, up to an open constant.

    With ``m = kappa norm²`` (the lower frame constant) and ``γ = failure``, the largest of::

        radius⁴ tau² (d + log(3/γ)) / (m² ρ⁴)     max(tau/m, tau²/m²) log(12d/γ)
        radius² (d + log(6/γ)) / m

    at the widest neighbourhood allowed, ``ρ = min(norm/2, m / (384 radius³/tau + 192 radius))``.

    >>> f"{burn_in_rate(4, tau=1.0, radius=1.0, norm=1.0, kappa=0.1):.0e}"
    '9e+17'
    """
    _check(antennas, 1, tau=tau, radius=radius, norm=norm, kappa=kappa)
    if norm > radius:
        raise ValueError(f"norm must be at most radius={radius}, found {norm}; widen the ball")
    log_inverse, tau_over_m = _log_inverse(failure), tau / kappa / norm**2
    inverse_rho = max(2 / norm, (384 * radius**3 / tau + 192 * radius) * tau_over_m / tau)
    # Squares are written as products: on overflow x * x gives inf, where x**2 raises an error.
    factor = radius**2 * tau_over_m * inverse_rho * inverse_rho
    return max(
        factor * factor * (antennas + math.log(3) + log_inverse),
        max(tau_over_m, tau_over_m * tau_over_m) * (math.log(12 * antennas) + log_inverse),
        radius**2 * tau_over_m / tau * (antennas + math.log(6) + log_inverse),
    )


def minimax_error_rate(
    antennas: int,
    rounds: int,
    *,
    tau: float,
    norm: float,
    kappa: float,
    neighbourhood: float,
    radius: float | None = None,
) -> float:
    """The squared distance that no estimator beats on a neighbourhood, up to an open constant.

    It is ``min(ρ², tau² d / (T kappa (norm + ρ)²))``, with the upper frame constant. The theorem
    needs d ≥ 9, a ``neighbourhood`` of radius ``ρ ≤ norm / 4``, and that neighbourhood inside the
    ball on which ``kappa`` holds: ``norm + ρ ≤ radius``. Give that ball's ``radius`` to have this
    checked. Without it, ``kappa`` must hold for a radius of at least ``norm + ρ``.

    >>> round(minimax_error_rate(10, 1000, tau=1.0, norm=0.8, kappa=1.0, neighbourhood=0.2), 6)
    0.01
    """
    checks.count("antennas, for the minimax theorem,", antennas, least=9)
    _check(antennas, rounds, tau=tau, norm=norm, kappa=kappa, neighbourhood=neighbourhood)
    if neighbourhood > norm / 4:
        raise ValueError(
            f"neighbourhood must be at most norm / 4 = {norm / 4:.3g}, found {neighbourhood}"
        )
    if radius is not None:
        checks.positive("radius", radius)
        if (reach := norm + neighbourhood) > radius and not math.isclose(reach, radius):
            raise ValueError(
                f"the neighbourhood must lie inside the ball, found norm + neighbourhood = "
                f"{reach:.6g} > radius = {radius}; shrink it, or take kappa for a wider ball"
            )
    return min(neighbourhood**2, (tau / (norm + neighbourhood)) ** 2 * antennas / (rounds * kappa))


def _check(antennas: int, rounds: int, **positive: float) -> None:
    checks.count("antennas", antennas)
    checks.count("rounds", rounds)
    for name, value in positive.items():
        checks.positive(name, value)


def _log_inverse(failure: float) -> float:
    checks.positive("failure", failure)
    if failure >= 1:
        raise ValueError(f"failure must be a probability below 1, found {failure}")
    return -math.log(failure)
