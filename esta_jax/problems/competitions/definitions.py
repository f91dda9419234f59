"""Each year's functions in order, with their minima, as the organisers' code defines them."""

from typing import NamedTuple

from esta_jax.problems.competitions.formulas import (
    Formula,
    ackley,
    bent_cigar,
    different_powers,
    discus,
    ellipsoid,
    griewank,
    griewank_rosenbrock,
    happy_cat,
    hgbat,
    katsuura,
    levy,
    levy_off_centre,
    rastrigin,
    rosenbrock,
    schaffer_f6,
    schaffer_f7,
    schwefel,
    weierstrass,
    zakharov,
)
from esta_jax.problems.competitions.landscapes import (
    Component,
    Composition,
    Hybrid,
    Landscape,
    Lunacek,
    Simple,
)


class Suite(NamedTuple):
    """`functions` has each landscape under its minimum."""

    dims: tuple[int, ...]
    functions: dict[int, Landscape]


def _composed(*rows: tuple[Formula | Simple | Hybrid, float, float, float]) -> Composition:
    """From rows of (function, sigma, height, bias). A bare formula is rotated."""
    return Composition(
        [
            Component(one if isinstance(one, Simple | Hybrid) else Simple(one), *numbers)
            for one, *numbers in rows
        ]
    )


# The hybrids that also serve as components.
_F15 = Hybrid({bent_cigar: 0.2, hgbat: 0.2, rastrigin: 0.3, rosenbrock: 0.3})
_F16 = Hybrid({schaffer_f6: 0.2, hgbat: 0.2, rosenbrock: 0.3, schwefel: 0.3})
_F17 = Hybrid({katsuura: 0.1, ackley: 0.2, griewank_rosenbrock: 0.2, schwefel: 0.2, rastrigin: 0.3})
_F18 = Hybrid({ellipsoid: 0.2, ackley: 0.2, rastrigin: 0.2, hgbat: 0.2, discus: 0.2})
_F19 = Hybrid(
    {bent_cigar: 0.2, rastrigin: 0.2, griewank_rosenbrock: 0.2, weierstrass: 0.2, schaffer_f6: 0.2}
)

_CEC_2017: dict[int, Landscape] = {
    100: Simple(bent_cigar),
    200: Simple(different_powers),
    300: Simple(zakharov),
    400: Simple(rosenbrock),
    500: Simple(rastrigin),
    600: Simple(schaffer_f7, is_rotated=False),
    700: Lunacek(),
    800: Simple(rastrigin),
    900: Simple(levy_off_centre),
    1000: Simple(schwefel),
    1100: Hybrid({zakharov: 0.2, rosenbrock: 0.4, rastrigin: 0.4}),
    1200: Hybrid({ellipsoid: 0.3, schwefel: 0.3, bent_cigar: 0.4}),
    1300: Hybrid({bent_cigar: 0.3, rosenbrock: 0.3, Lunacek(): 0.4}),
    1400: Hybrid({ellipsoid: 0.2, ackley: 0.2, schaffer_f7: 0.2, rastrigin: 0.4}),
    1500: _F15,
    1600: _F16,
    1700: _F17,
    1800: _F18,
    1900: _F19,
    2000: Hybrid(
        {hgbat: 0.1, katsuura: 0.1, ackley: 0.2, rastrigin: 0.2, schwefel: 0.2, schaffer_f7: 0.2}
    ),
    2100: _composed((rosenbrock, 10, 1, 0), (ellipsoid, 20, 1e-6, 100), (rastrigin, 30, 1, 200)),
    2200: _composed((rastrigin, 10, 1, 0), (griewank, 20, 10, 100), (schwefel, 30, 1, 200)),
    2300: _composed(
        (rosenbrock, 10, 1, 0),
        (ackley, 20, 10, 100),
        (schwefel, 30, 1, 200),
        (rastrigin, 40, 1, 300),
    ),
    2400: _composed(
        (ackley, 10, 10, 0),
        (ellipsoid, 20, 1e-6, 100),
        (griewank, 30, 10, 200),
        (rastrigin, 40, 1, 300),
    ),
    2500: _composed(
        (rastrigin, 10, 10, 0),
        (happy_cat, 20, 1, 100),
        (ackley, 30, 10, 200),
        (discus, 40, 1e-6, 300),
        (rosenbrock, 50, 1, 400),
    ),
    2600: _composed(
        (schaffer_f6, 10, 5e-4, 0),
        (schwefel, 20, 1, 100),
        (griewank, 20, 10, 200),
        (rosenbrock, 30, 1, 300),
        (rastrigin, 40, 10, 400),
    ),
    2700: _composed(
        (hgbat, 10, 10, 0),
        (rastrigin, 20, 10, 100),
        (schwefel, 30, 2.5, 200),
        (bent_cigar, 40, 1e-26, 300),
        (ellipsoid, 50, 1e-6, 400),
        (schaffer_f6, 60, 5e-4, 500),
    ),
    2800: _composed(
        (ackley, 10, 10, 0),
        (griewank, 20, 10, 100),
        (discus, 30, 1e-6, 200),
        (rosenbrock, 40, 1, 300),
        (happy_cat, 50, 1, 400),
        (schaffer_f6, 60, 5e-4, 500),
    ),
    2900: _composed((_F15, 10, 1, 0), (_F16, 30, 1, 100), (_F17, 50, 1, 200)),
    3000: _composed((_F15, 10, 1, 0), (_F18, 30, 1, 100), (_F19, 50, 1, 200)),
}

_CEC_2022: dict[int, Landscape] = {
    300: Simple(zakharov),
    400: Simple(rosenbrock),
    600: Simple(schaffer_f7, is_rotated=False),
    800: Simple(rastrigin),
    900: Simple(levy),
    1800: Hybrid({bent_cigar: 0.4, hgbat: 0.4, rastrigin: 0.2}),
    2000: Hybrid(
        {hgbat: 0.1, katsuura: 0.2, ackley: 0.2, rastrigin: 0.2, schwefel: 0.1, schaffer_f7: 0.2}
    ),
    2200: Hybrid(
        {katsuura: 0.3, happy_cat: 0.2, griewank_rosenbrock: 0.2, schwefel: 0.1, ackley: 0.2}
    ),
    2300: _composed(
        (rosenbrock, 10, 1, 0),
        (ellipsoid, 20, 1e-6, 200),
        (bent_cigar, 30, 1e-26, 300),
        (discus, 40, 1e-6, 100),
        (Simple(ellipsoid, is_rotated=False), 50, 1e-6, 400),
    ),
    2400: _composed(
        (Simple(schwefel, is_rotated=False), 20, 1, 0), (rastrigin, 10, 1, 200), (hgbat, 10, 1, 100)
    ),
    2600: _composed(
        (schaffer_f6, 20, 5e-4, 0),
        (schwefel, 20, 1, 200),
        (griewank, 30, 10, 300),
        (rosenbrock, 30, 1, 400),
        (rastrigin, 20, 10, 200),
    ),
    2700: _composed(
        (hgbat, 10, 10, 0),
        (rastrigin, 20, 10, 300),
        (schwefel, 30, 2.5, 500),
        (bent_cigar, 40, 1e-26, 100),
        (ellipsoid, 50, 1e-6, 400),
        (schaffer_f6, 60, 5e-4, 200),
    ),
}

SUITES = {2017: Suite((2, 10, 20, 30, 50, 100), _CEC_2017), 2022: Suite((2, 10, 20), _CEC_2022)}
