"""Curves given point by point, against scipy's interpolation."""

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from wdnlab.hydraulics.curves import Polylines, polyline


@pytest.mark.parametrize("extend", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_curves_are_followed_along_their_pieces_alone_and_together(seed, extend):
    rng = np.random.default_rng(seed)
    points = [(np.sort(rng.random(n)), rng.normal(size=n)) for n in (2, 6, 3)]
    curves = [tuple(zip(xs, ys, strict=True)) for xs, ys in points] + [((0.5, 7.0),)]
    x = rng.uniform(-0.5, 1.5, (len(curves), 40))
    value, slope = Polylines(curves, extend=extend)(x)

    for i, (xs, ys) in enumerate(points):
        spline = make_interp_spline(xs, ys, k=1)
        inside = x[i] if extend else x[i].clip(xs[0], xs[-1])
        expected = np.array([spline(inside), spline(inside, 1) * (inside == x[i])])
        assert np.array([value[i], slope[i]]) == pytest.approx(expected)
        assert np.array(polyline(curves[i], x[i], extend=extend)) == pytest.approx(expected)
    assert (value[-1] == 7).all() and not slope[-1].any()
