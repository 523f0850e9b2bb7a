from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.quota.quantity import Quantity, QuantityError, same_quantity


@pytest.mark.parametrize(
    ("written", "canonical"),
    [
        *[("5000m", "5"), ("10.3", "10300m"), (".5", "500m"), ("5.", "5"), ("+2", "2"), ("-1500m", "-1500m")],
        *[("1000", "1k"), ("1500", "1500"), ("1e3", "1k"), ("1E3", "1k"), ("1E", "1E"), ("12e-3", "12m")],
        *[("9216Mi", "9Gi"), ("29056Mi", "29056Mi"), ("1.5Gi", "1536Mi"), ("1024Gi", "1Ti"), ("15625Mi", "15625Mi")],
        *[("0Gi", "0"), ("0.5Ki", "512"), ("0.1n", "1n"), ("1500u", "1500u"), ("007", "7")],
    ],
)
def test_every_spelling_has_one_canonical_form(written, canonical):
    assert str(Quantity.parse(written)) == canonical


@pytest.mark.parametrize(
    ("written", "canonical"), [("2G", "2G"), ("500M", "500M"), ("1073741824", "1Gi"), ("2048", "2Ki")]
)
def test_bytes_keep_the_suffix_that_reads_best(written, canonical):
    assert str(Quantity.parse(written, binary=True)) == canonical


@pytest.mark.parametrize(
    "text",
    [
        "",
        "Gi",
        "8GB",
        "8 Gi",
        "1K",
        "1ki",
        "1e",
        "1e3Gi",
        "1,5",
        "1_000",
        "0x10",
        "\u0663",
        "1\n",
        "8Ei",
        "1e999999",
        "9" * 99,
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(QuantityError):
        Quantity.parse(text)


@given(st.integers(0, 2**40), st.sampled_from([Fraction(1, 1000), 1, 1000, 2**10, 2**20]), st.booleans())
def test_the_canonical_form_keeps_the_value_and_is_a_fixed_point(count, unit, binary):
    text = str(Quantity.of(count * unit, binary=binary))
    assert Quantity.parse(text).value == count * unit
    assert str(Quantity.parse(text)) == text


@given(st.text("0123456789.eE+-mkKMGi ", max_size=12))
def test_any_text_is_a_quantity_or_a_clear_error(text):
    try:
        quantity = Quantity.parse(text)
    except QuantityError as error:
        assert text in str(error)
    else:
        assert same_quantity(text, str(quantity))


def test_quantities_compare_by_value():
    assert Quantity.parse("1Ki") == Quantity.parse("1024") > Quantity.parse("1k")
    assert same_quantity("5000m", 5)
    assert not same_quantity("1G", "1Gi")
    assert not same_quantity("0", None)
