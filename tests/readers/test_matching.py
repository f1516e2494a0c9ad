"""Axes are matched by value, and samples by name."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import References, SigmaspecError, Spectra, align, match_samples

AXIS = np.arange(1100.0, 1120, 2)


def line(axis, unit=None):
    """Return a spectrum whose values show where they belong."""
    axis = np.asarray(axis, float)
    return Spectra(3 * axis[None], axis, ["a"], unit, sd=axis[None] / 100)


@given(order=st.permutations(range(10)), wanted=st.sampled_from([AXIS, AXIS[::-1]]))
def test_channels_in_any_order_are_put_in_the_models(order, wanted):
    aligned = align(line(AXIS[order]), line(wanted))

    np.testing.assert_array_equal(aligned.values, [3 * wanted])
    np.testing.assert_array_equal(aligned.sd, [wanted / 100])


@pytest.mark.parametrize("printed", [np.float32, lambda x: x.round(2), np.round])
def test_an_axis_that_was_only_rounded_is_the_same_axis(printed):
    axis = np.linspace(3997.3968, 499.6746, 1716)

    aligned = align(line(printed(axis)), line(axis))

    np.testing.assert_array_equal(aligned.values, line(printed(axis)).values)


@pytest.mark.parametrize("axis", [AXIS + 0.3, AXIS + 1, AXIS[1:], np.arange(1090, 1130)])
def test_another_grid_is_interpolated_only_on_request(axis):
    with pytest.raises(SigmaspecError, match=r"not on the axis.*--resample"):
        align(line(axis), line(AXIS))

    aligned = align(line(axis), line(AXIS), resample=True)

    np.testing.assert_allclose(aligned.values[0], np.where(axis[0] > AXIS, np.nan, 3 * AXIS))


def test_resampling_bridges_no_gap_and_spreads_no_missing_value(caplog):
    spectra = line([1100, 1101, 1102, 1103, 1113, 1114, 1115, 1116, 1117, 1118])
    spectra.values[0, 1] = np.nan

    aligned = align(spectra, line(AXIS), resample=True)

    assert AXIS[np.isfinite(aligned.values[0])].tolist() == [1100, 1102, 1114, 1116, 1118]
    assert "doesn't cover 5 of the 10 channels" in caplog.text


def test_another_unit_is_refused_even_on_request():
    with pytest.raises(SigmaspecError, match=r"is in cm-1, but .* is in nm"):
        align(line(AXIS, "1/CM"), line(AXIS, "nm"), resample=True)
    with pytest.raises(SigmaspecError, match="covers none of it"):
        align(line(AXIS / 1000), line(AXIS, "nm"), resample=True)
    assert align(line(AXIS, "NANOMETERS"), line(AXIS, "nm")).unit == "nm"


def test_named_channels_are_matched_by_name():
    def named(*names):
        return Spectra(np.array([[1.0, 2, 3]]), np.arange(3.0), ["a"], "channel", channels=[*names])

    assert align(named("CO", "fe", "Co"), named("Co", "CO", "Fe")).values.tolist() == [[3, 1, 2]]
    with pytest.raises(SigmaspecError, match="no column 'Co'"):
        align(named("CO", "Fe", "Ni"), named("Co", "CO", "Fe"))


def test_both_axes_of_a_matrix_are_turned_round():
    values = np.add.outer([10.0, 20], [1, 2, 3])[None]
    like = Spectra(values, np.array([1.0, 2, 3]), ["a"], row_axis=np.array([10.0, 20]))
    turned = Spectra(values[:, ::-1, ::-1], like.axis[::-1], ["a"], row_axis=like.row_axis[::-1])

    np.testing.assert_array_equal(align(turned, like).values, values)


def samples(*names):
    return References(np.arange(len(names))[:, None], ["oil"], list(names))


def test_names_match_without_case_or_spacing_unless_those_tell_them_apart():
    _, rows = match_samples(samples("Corn 1", "A1", "a1", "corn1"), samples("a1", "CORN1 ", "A1"))

    assert rows.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (samples("a"), r"no row for sample 'b' \(and 1 more\).*--skip-unmatched"),
        (samples("a", "b", "c", "b"), "more than one row for sample 'b'"),
        (samples("(unnamed 1)", "(unnamed 2)", "(unnamed 3)"), "number_samples=true"),
    ],
)
def test_samples_are_never_matched_by_guess(table, message):
    with pytest.raises(SigmaspecError, match=message):
        match_samples(samples("a", "b", "c"), table)
