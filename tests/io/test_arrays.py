import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from unbraid import InputError, ReadWarning, Samples, limits, read
from unbraid.io.arrays.tabulation import load_array, numeric_shapes
from unbraid.io.opening import Dialect, decode_text, open_binary

h5py = pytest.importorskip("h5py")

X = np.random.default_rng(0).uniform(-1, 1, (6, 2))
Y = X[:, 0] ** 2 + X[:, 1]
PACKED = np.array([-120, 5, 30, -7, 100, 64], "i2")
NAN = np.nan


@pytest.fixture
def opened(tmp_path):
    def opened(content, **options):
        (tmp_path / "data.mat").write_bytes(content)
        return read(tmp_path / "data.mat", **options)

    return opened


def listed(content):
    return open_binary(content, "data.mat", Dialect())


def npz(**content):
    np.savez(buffer := io.BytesIO(), **content)
    return buffer.getvalue()


def mat(*, compressed=False, version="5", **content):
    scipy.io.savemat(buffer := io.BytesIO(), content, format=version, do_compression=compressed)
    return buffer.getvalue()


def zipped_mat(**content):
    return mat(compressed=True, **content)


def hdf5(finish=lambda file: None, block=0, **content):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=block) as file:
        file.update(content)
        finish(file)
    return buffer.getvalue()


def netcdf4(values, attributes):
    def finish(file):
        file.attrs["_NCProperties"] = "version=2"
        file["Y"].attrs.update(attributes)
        scale = file.create_dataset("sample", (6,), "f4")
        scale.make_scale("This is a netCDF dimension but not a netCDF variable.         6")
        for name in "XY":
            file[name].dims[0].attach_scale(scale)

    return hdf5(finish, X=X, Y=values)


def netcdf3(values, attributes, length=6, version=1):
    with scipy.io.netcdf_file(buffer := io.BytesIO(), "w", version=version) as file:
        file.createDimension("sample", length)
        file.createDimension("input", 2)
        variable = file.createVariable("Y", values.dtype, ("sample",))
        variable[:] = values
        file.createVariable("X", "d", ("sample", "input"))[:] = X
        file.createVariable("sample", "i", ("sample",))[:] = range(6)
        for key, value in attributes.items():
            setattr(variable, key, np.float64(value) if isinstance(value, float) else value)
        file.flush()
        return buffer.getvalue()


def in_records(values, attributes):
    return netcdf3(values, attributes, length=None, version=2)


@pytest.mark.parametrize("write", [netcdf4, netcdf3, in_records])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (PACKED, {"scale_factor": 0.5, "add_offset": 10.0}, [-50, 12.5, 25, 6.5, 60, 42]),
        (PACKED, {"scale_factor": np.int16(1000)}, 1000.0 * PACKED),
        (PACKED, {"scale_factor": np.float32(0.1)}, PACKED * np.float32(0.1)),
        (PACKED, {"scale_factor": 2.0, "_FillValue": np.int16(30)}, [-240, 10, NAN, -14, 200, 128]),
        (PACKED, {"missing_value": np.int16([5, 64])}, [-120, NAN, 30, -7, 100, NAN]),
        (PACKED, {"missing_value": "5"}, [-120, NAN, 30, -7, 100, 64]),
        (
            PACKED,
            {"valid_range": np.int16([-7, 64]), "add_offset": 100.0},
            [NAN, 105, 130, 93, NAN, 164],
        ),
        (PACKED, {"valid_min": np.int16(5), "valid_max": np.int16(64)}, [NAN, 5, 30, NAN, NAN, 64]),
        (PACKED, {"valid_max": 20.5, "scale_factor": 0.5}, [-60, 2.5, 15, -3.5, NAN, NAN]),
        (
            PACKED.astype("i1"),
            {"_Unsigned": "true", "_FillValue": np.int8(-7)},
            [136, 5, 30, NAN, 100, 64],
        ),
        (np.float32([1, -999.9, 3, 4, 5, 6]), {"missing_value": -999.9}, [1, NAN, 3, 4, 5, 6]),
        (np.array([1, 2, 3, 4, 5, 9.969209968386869e36]), {}, [1, 2, 3, 4, 5, NAN]),
        (np.int16([1, 2, -32767, 4, 5, 6]), {}, [1, 2, NAN, 4, 5, 6]),
        (np.int16([1, -1, -32767, 4, 5, 6]), {"_Unsigned": "true"}, [1, 65535, NAN, 4, 5, 6]),
    ],
)
def test_attributes_are_honoured(opened, write, stored, attributes, expected):
    content, kept = write(stored, attributes), ~np.isnan(expected)
    np.testing.assert_array_equal(load_array(listed(content), "Y"), expected)
    if kept.all():
        found = opened(content)
    else:
        with pytest.raises(InputError, match=f"sample {kept.argmin() + 1}, column Y: .* missing"):
            opened(content)
        with pytest.warns(ReadWarning, match="Left out"):
            found = opened(content, drop_missing=True)
    assert found.values[:, 0].tolist() == np.array(expected)[kept].tolist()
    assert found.points.tolist() == X[kept].tolist()
    assert any(note.startswith(("Unpacked Y", "Took")) for note in found.notes)


def test_what_only_looks_like_a_fill_value(opened):
    plain = np.int16([1, 2, -32767, 4, 5, 6])
    assert opened(hdf5(X=X, Y=plain)).values.min() == -32767
    assert opened(netcdf4(np.uint8([1, 2, 255, 4, 5, 6]), {})).values.max() == 255

    def half_written(file):
        file.create_dataset("Y", (6,), "f8", fillvalue=-1)[:4] = Y[:4]

    with pytest.warns(ReadWarning, match="Y has its HDF5 fill value, -1, in 2 places"):
        opened(hdf5(half_written, X=X))
    with pytest.raises(InputError, match="scale_factor of Y must be 1 number"):
        opened(netcdf4(PACKED, {"scale_factor": [1.0, 2.0]}))


def with_dimensions(axes, **content):
    def finish(file):
        file.attrs["_NCProperties"] = "version=2"
        for name, own in axes.items():
            for k, axis in enumerate(own):
                file[axis].make_scale(axis)
                file[name].dims[k].attach_scale(file[axis])

    return hdf5(finish, **content)


def test_dimensions(opened):
    t, along = np.linspace(0, 1, 6), dict.fromkeys("aby", ("t",))
    content = with_dimensions(along, t=t, a=X[:, 0], b=X[:, 1], y=Y)
    assert opened(content, outputs="y").inputs == ("a", "b")
    assert opened(content, inputs="t,a", outputs="y").points[:, 0].tolist() == t.tolist()
    assert opened(with_dimensions({"y": "t"}, t=t, y=Y), outputs="y").inputs == ("t",)
    square = {"n": [3, 7], "m": ["p", "q"], "X": X[:2].T, "Y": Y[:2]}
    found = opened(with_dimensions({"X": "mn", "Y": "n"}, **square))
    assert found == Samples(X[:2], Y[:2], inputs=["p", "q"], outputs=["Y"])
    with pytest.raises(InputError, match="not have the same number of samples"):
        opened(with_dimensions({"z": "ab"}, a=t, b=t, z=np.eye(6)), inputs="a,b", outputs="z")
    with pytest.raises(InputError, match="sample 5, column Y: the value is missing"):
        opened(with_dimensions({"X": "t", "Y": "t"}, t=t, X=X, Y=Y[:4]))


@pytest.mark.parametrize("block", [0, 512, 1024, 65536])
def test_groups_names_and_user_blocks(opened, block):
    expected = Samples(X, Y, inputs=["p", "Größe"], outputs=["lift"])
    named = {"X": X, "Y": Y, "input_names": ["p", "Größe"], "output_names": "lift"}
    assert opened(hdf5(block=block, **named)) == expected
    content = hdf5(block=block, **{f"run/{name}": value for name, value in named.items()})
    assert opened(b"%PDF-"[: min(block, 5)] + content[min(block, 5) :]) == expected
    assert opened(mat(run=named | {"input_names": np.array(["p", "Größe"], object)})) == expected


def test_other_types_of_hdf5(opened):
    assert opened(hdf5(X=X > 0, Y=Y)).points.tolist() == (X > 0).tolist()
    linked = hdf5(raw=X, X=h5py.SoftLink("/raw"), Y=Y)
    assert opened(linked).points.tolist() == X.tolist()
    kinds = [("a", "f8"), ("label", h5py.string_dtype()), ("y", "f8")]
    rows = np.array([(a, "up", y) for a, y in zip(X[:, 0], Y, strict=True)], kinds)
    assert opened(hdf5(table=rows), outputs="y").inputs == ("a",)
    with pytest.raises(InputError, match="X is stored in another file"):
        opened(hdf5(X=h5py.ExternalLink("other.h5", "X"), a=X, Y=Y))


@pytest.mark.parametrize("write", [npz, mat, hdf5])
def test_no_array_takes_the_role_of_an_unreadable_one(opened, write):
    a, b = X.T
    for content, options, name in (
        (write(X=X, Y=Y + 1j, f=np.ones(9)), {}, "Y"),
        (write(X=X + 1j, a=a, Y=Y), {}, "X1"),
        (write(x1=a, x2=b + 1j, y=Y), {}, "x2"),
        (write(a=a, b=b + 1j, c=Y), {"outputs": "c"}, "b"),
        (write(a=a, b=b, c=Y + 1j), {"inputs": "a"}, "c"),
    ):
        with pytest.raises(InputError, match=f"column {name}: the value is complex"):
            opened(content, **options)
    found = opened(write(a=a, b=b + 1j, c=Y, poles=[1j, 2j]), inputs="a", outputs="c")
    assert found.notes[1:] == ("Inputs: a", "Outputs: c", "Not used: b", "Skipped poles (complex).")


def test_other_unreadable_arrays(opened):
    for content, cause in (
        (npz(a=X, b=Y.astype(object), y=Y), "b is pickled"),
        (mat(a=X, b=Y.astype(object), y=Y), "b is a cell array"),
        (npz(a=X, b=Y.astype(str), y=Y), "b is numbers that are stored as text"),
    ):
        with pytest.raises(InputError, match=cause):
            opened(content, outputs="y")
        assert opened(content, inputs="a", outputs="y").points.tolist() == X.tolist()


def element(kind, content, size=None):
    return struct.pack("<II", kind, size or len(content)) + content + bytes(-len(content) % 8)


def matrix(kind, shape, name, body, more=0):
    """An array of a .mat file, which claims to have `more` bytes than are here."""
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape))
    content = head + element(1, name) + body
    return element(14, content, len(content) + more)


def vast(name, shape=(26_000, 10_000)):
    """A matrix of doubles that are stored as bytes. Only its header is here."""
    return matrix(6, shape, name, element(2, b"", shape[0] * shape[1]), shape[0] * shape[1])


def compressed(variable):
    packed = zlib.compress(variable)
    return struct.pack("<II", 15, len(packed)) + packed


def test_huge_arrays_that_are_not_asked_for_cost_nothing(opened):
    K = scipy.sparse.eye(20_000, format="csc")
    with (
        zipfile.ZipFile(buffer := io.BytesIO(npz(X=X, Y=Y)), "a") as archive,
        archive.open("K.npy", "w") as file,
    ):
        header = {"descr": "<f8", "fortran_order": False, "shape": (6, 10**9)}
        np.lib.format.write_array_header_1_0(file, header)
    for content in (
        mat(X=X, Y=Y, K=K, M=K, C=K),
        mat(X=X, Y=Y[:, None], K=K, version="4"),
        mat(X=X, Y=Y) + compressed(vast(b"K")),
        buffer.getvalue(),
        hdf5(lambda file: file.create_dataset("K", (10**5, 10**5), "u1"), X=X, Y=Y),
    ):
        for options in ({}, {"inputs": "X", "outputs": "Y"}):
            found = opened(content, **options)
            assert np.c_[found.points, found.values].tolist() == np.c_[X, Y].tolist()
        with pytest.raises(InputError, match="K has over 250,000,000 numbers"):
            opened(content, inputs="K", outputs="Y")
    assert opened(zipped_mat(run={"K": K, "X": X, "Y": Y})).points.tolist() == X.tolist()


def test_a_huge_array_of_samples_is_not_left_out(opened):
    content = mat(a=X, y=Y) + compressed(vast(b"b", (6, 10**8)))
    with pytest.raises(InputError, match="with b, there are over 250,000,000 numbers"):
        opened(content, outputs="y")
    assert "Not used: b" in opened(content, inputs="a", outputs="y").notes


def test_a_struct_or_a_cell_past_the_limit_is_refused_unread(opened, monkeypatch):
    fields = element(5, struct.pack("<i", 8)) + element(1, b"a".ljust(8, b"\0"))
    for kind, body in ((2, fields), (1, b"")):
        with pytest.raises(InputError, match="over 250,000,000 numbers, which is the limit"):
            opened(mat() + compressed(matrix(kind, (1, 1), b"s", body + vast(b""))))
    monkeypatch.setattr(limits, "TABLE_NUMBERS", 5_000_000)
    half = np.zeros((3_000_000, 1), "u1")
    for names, options in (("XY", {}), ("ab", {}), ("ab", {"outputs": "s.b"})):
        content = zipped_mat(s=dict.fromkeys(names, half))
        tracemalloc.start()
        with pytest.raises(InputError, match="over 5,000,000 numbers, which is the limit"):
            opened(content, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * half.size


@pytest.mark.parametrize("write", [npz, mat, zipped_mat, hdf5])
def test_one_array_whole(write):
    T = np.arange(120.0).reshape(2, 3, 4, 5)
    found = listed(write(T=T, Z=X + 1j, name="text"))
    assert numeric_shapes(found) == {"T": T.shape, "Z": X.shape}
    assert load_array(found, "T").tolist() == T.tolist()
    for name, cause in (("Z", "Z is complex"), ("K", "no array 'K'"), ("name", "name is text")):
        with pytest.raises(InputError, match=rf"{cause}; the arrays are T \(2, 3, 4, 5\), Z"):
            load_array(found, name)


def test_sparse_matrices():
    K = scipy.sparse.csc_matrix(np.where(X > 0, X, 0))

    def as_matlab(file):
        file["K"].attrs.update(MATLAB_class=b"double", MATLAB_sparse=6)

    parts = {"K/data": K.data, "K/ir": K.indices, "K/jc": K.indptr}
    for content in (mat(K=K), zipped_mat(K=K), b"MATLAB" + hdf5(as_matlab, 512, **parts)[6:]):
        assert numeric_shapes(listed(content)) == {"K": (6, 2)}
        assert load_array(listed(content), "K").tolist() == K.toarray().tolist()
    assert load_array(listed(mat(K=K > 0)), "K").tolist() == (X > 0).tolist()


def test_damage_is_noticed(opened):
    content = zipped_mat(X=X, Y=np.random.default_rng(1).random((6, 400)))
    for damaged in (content[:-1] + bytes([content[-1] ^ 1]), netcdf3(Y, {})[:-40]):
        with pytest.raises(InputError, match="damaged"):
            opened(damaged, inputs="X", outputs="Y")


WESTERN = [
    "presión,ángulo,¿año?",
    "længde,højde,Å",
    "pressão,aceleração,nº",
    "Größe [m³/h],T [°C],µ",
    "cœfficient d\u2019écoulement,à vide,coût (€)",
    "þrýstingur,hæð,määrä",
    "velocità,perché,ÉTÉ \u2013 \u201cx\u201d",
]
OTHERS = {"cp1251": "ток,сила", "cp1253": "πίεση,ροή", "cp1250": "siła,masa", "gbk": "压力,温度"}


def test_windows_1252_is_told_from_other_code_pages():
    for header in WESTERN:
        text, (warning,) = decode_text(f"{header}\n1,2,3\n4,5,6\n".encode("cp1252"), Dialect())
        assert text.startswith(header)
        assert "Windows-1252" in warning
    for encoding, header in OTHERS.items():
        with pytest.raises(InputError, match="name its encoding"):
            decode_text(f"{header}\n1,2\n4,5\n".encode(encoding), Dialect(), table=True)
    wordy = "año,b,c,d,e\nup,left,red,1,2\n"
    assert decode_text(wordy.encode("cp1252"), Dialect(), table=True)[0] == wordy


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize("count", [2, 700])
def test_any_field_names_of_an_npy_file(tmp_path, count):
    names = [f"\N{GREEK CAPITAL LETTER DELTA}p é{k}" for k in range(count)]
    np.save(
        tmp_path / "t.npy",
        np.rec.fromarrays(np.random.default_rng(0).random((count, 9)), names=names),
    )
    assert read(tmp_path / "t.npy", outputs=names[-1]).inputs == tuple(names[:-1])
