import pytest

from unbraid import InputError, Polynomial, read

TEXT = "# Größe\nf = θ^2 + x\n\ng = 2*x\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read(tmp_path / "f") == Polynomial.parse(TEXT)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("f = x\ng = é".encode("cp1252"), "line 2: byte 0xe9"),
        ("f = x".encode("utf-16-le"), "zero bytes"),
        (b"f = x\ng = ^", "line 2, column 5"),
        (b'{"format": "unbraid-model"}', "saved model"),
    ],
)
def test_a_refusal_names_the_file(tmp_path, data, message):
    (tmp_path / "f.txt").write_bytes(data)
    with pytest.raises(InputError, match=f"f.txt.*{message}"):
        read(tmp_path / "f.txt")
