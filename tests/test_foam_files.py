"""OpenFOAM's files, against a writer of the tests' own. No OpenFOAM is needed."""

import contextlib
import gzip
import struct

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays

from mgenkf_torch import InputError
from mgenkf_torch.external.foam import dictionary
from mgenkf_torch.external.foam.dictionary import FoamFile, FoamFileError
from mgenkf_torch.external.foam.entries import Target
from mgenkf_torch.external.foam.fields import NotLiteralError, read_values, write_values

KINDS = {"scalar": 1, "vector": 3, "symmTensor": 6, "tensor": 9}
# The .org line writes no version, and in its later releases no arch.
FORMS = {
    "ascii": ("version 2.0; format ascii;", None),
    "ascii on one line": ("format ascii;", None),
    "binary of .org": ("format binary;", "<d"),
    "binary of .com": ('version 2.0; format binary; arch "LSB;label=32;scalar=64";', "<d"),
    "single precision": ('version 2.0; format binary; arch "LSB;label=64;scalar=32";', "<f"),
    "big-endian": ('version 2.0; format binary; arch "MSB;label=32;scalar=64";', ">d"),
}
PATCH = ("boundaryField", "in(let|flow)", "value")


def field_bytes(kind, values, form):
    header, packing = FORMS[form]
    if packing:
        body = b"".join(struct.pack(packing, each) for each in values.ravel())
    else:
        rows = [" ".join(map(repr, row)) for row in values.tolist()]
        body = (
            (" " if "line" in form else "\r\n").join(row if kind == "scalar" else f"({row})" for row in rows).encode()
        )
    listed = f"nonuniform List<{kind}> \n{len(values)}\n(".encode() + body + b")\n;\n"
    return (
        f"/* a; banner {{ */\nFoamFile\n{{ {header} class vol{kind[0].upper()}{kind[1:]}Field; }}\n".encode()
        + b"dimensions [0 1 -1 0 0 0 0];\n// internalField uniform 7;\ninternalField "
        + listed
        + b'boundaryField\n{\n#includeEtc "caseDicts/setConstraintTypes"\n"in(let|flow)" { code #{ } ; #}; value '
        + listed
        + b"}\n}\n"
    )


@st.composite
def fields(draw):
    kind, count = draw(st.sampled_from(list(KINDS))), draw(st.integers(1, 12))
    numbers = st.floats(width=32, allow_nan=False, allow_infinity=False)
    # These bytes spell brackets, quotes and comments.
    tricky = st.sampled_from([struct.unpack("<f", each)[0] for each in (b");})", b'"/*(', b"//\n;")])
    return (
        kind,
        draw(arrays(float, (count, KINDS[kind]), elements=numbers | tricky)),
        draw(st.sampled_from(list(FORMS))),
    )


@settings(max_examples=100)
@given(fields(), st.booleans())
def test_a_field_is_read_and_written_exactly(tmp_path_factory, field, compressed):
    (kind, values, form), path = field, tmp_path_factory.mktemp("field") / "U"
    content = field_bytes(*field)
    path.with_name("U.gz").write_bytes(gzip.compress(content)) if compressed else path.write_bytes(content)
    file = FoamFile.read(path)
    assert np.array_equal(read_values(file, len(values)), values)
    write_values(file, -values)
    file.write(path)
    again = FoamFile.read(path)
    assert [each.name for each in path.parent.iterdir()] == ["U"]
    assert np.array_equal(read_values(again, len(values)), -values)
    assert np.array_equal(read_values(again, len(values), PATCH), values)
    if FORMS[form][1]:
        assert field_bytes(kind, -values, form).split(b"\n(", 1)[1][: values.size * 4] in again.content


@settings(max_examples=150)
@given(fields(), st.floats(0, 1))
def test_half_a_file_never_gives_other_values(field, share):
    content = field_bytes(*field)
    with contextlib.suppress(FoamFileError):
        assert np.array_equal(read_values(FoamFile(content[: int(share * len(content))], "U"), len(field[1])), field[1])


@settings(max_examples=300)
@given(
    fields(), st.floats(0, 1), st.integers(0, 5), st.binary(max_size=4) | st.sampled_from([b"(", b"}", b'"', b"9" * 30])
)
def test_a_damaged_file_gives_values_of_the_right_shape_or_a_clear_error(field, share, lost, added):
    content = field_bytes(*field)
    place = int(share * len(content))
    with contextlib.suppress(FoamFileError):
        file = FoamFile(content[:place] + added + content[place + lost :], "U")
        assert read_values(file, len(field[1])).shape == field[1].shape


def scalars(value):
    return FoamFile(b"FoamFile { class volScalarField; } internalField " + value, "T")


@pytest.mark.parametrize(
    "value",
    [
        b"uniform 2;",
        b"nonuniform List<scalar> 3{2};",
        b"nonuniform 3(2 2 2);",
        b"nonuniform List<scalar> (2 /* ) */ 2 2);",
    ],
)
def test_short_forms(value):
    assert read_values(scalars(value), 3).tolist() == [[2], [2], [2]]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (b"nonuniform List<scalar> 2(1 2);", "2 values, and the mesh 3"),
        (b"nonuniform List<scalar> 3(1 2);", "holds 2 numbers"),
        (b"nonuniform List<scalar> 3(1,5 2 3);", "more than numbers"),
        (b"nonuniform List<scalar> 999999999999{1};", "and the mesh 3"),
        (b"uniform (1 2 3);", "one uniform scalar"),
        (b"uniform 1; " + b"a {" * 70, "nested more than 64"),
    ],
)
def test_what_cannot_be_read_is_named(value, message):
    with pytest.raises(FoamFileError, match=message):
        read_values(scalars(value), 3)


def test_macros_are_left_to_openfoam_and_size_is_limited(tmp_path, monkeypatch):
    with pytest.raises(NotLiteralError):
        read_values(scalars(b"uniform $level;"), 3)
    monkeypatch.setattr(dictionary, "MOST_BYTES", 1000)
    (tmp_path / "T.gz").write_bytes(gzip.compress(b" " * 2000))
    with pytest.raises(FoamFileError, match="the limit"):
        FoamFile.read(tmp_path / "T")


DICTIONARY = """FoamFile { class dictionary; }
// nu 3;
nu nu [0 2 -1 0 0 0 0] 1e-5; mu 2 [m^2/s];
model { g (0 -9.81 0); div(phi,U) 4; copy $nu; }
model { table ((0 1) (5 2)); }
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "constant").mkdir()
    (tmp_path / "constant/properties").write_text(DICTIONARY)
    return tmp_path


@pytest.mark.parametrize(
    ("keys", "old", "new"),
    [
        ("nu", "1e-5", "0.25"),
        ("mu", "mu 2", "mu 0.25"),
        ("model/g/y", "-9.81", "0.25"),
        ("model/div(phi,U)", " 4;", " 0.25;"),
        ("model/table/3", "5 2", "5 0.25"),
        ("model/more/C", "2)); }", "2)); \nmore { C 0.25; }\n}"),
    ],
)
def test_an_entry_changes_its_own_number_alone(case, keys, old, new):
    file = FoamFile.read(case / "constant/properties")
    Target.at(case, f"constant/properties/{keys}", 1, {}).put(file, 0.25)
    assert file.content.decode() == DICTIONARY.replace(old, new)


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("constant/propertys/nu", "did you mean 'properties'"),
        ("constant/properties/model", "add one of g"),
        ("constant/properties/model/g", "end it with /x"),
        ("constant/properties/model/copy", "holds the number"),
        ("constant/../../other/nu", "within the case"),
        ("constant", "is a folder"),
    ],
)
def test_a_wrong_entry_is_refused_with_the_fix(case, address, message):
    with pytest.raises(InputError, match=message):
        Target.at(case, address, 1, {})
