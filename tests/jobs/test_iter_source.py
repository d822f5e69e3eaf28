import socket

import pytest

from tnkf_stream import iter_source
from tnkf_stream.errors import InputError


def test_ids_are_neither_features_nor_the_default_target(text_file, caplog):
    path = text_file("x,y,id\n1,2,7\n3,,8\n5,6,9\n")
    assert list(iter_source(path)) == [({"x": 1}, 2), ({"x": 5}, 6)]
    assert "data.csv line 3: skipped" in caplog.text
    assert next(iter_source(path, target="X", features=["id"])) == ({"id": 7}, 1)


def test_the_default_target_is_the_one_that_train_takes(text_file):
    path = text_file("x,y,when,note\n1,2,2024-05-01,\n")
    assert list(iter_source(path)) == [({"x": 1, "when": "2024-05-01T00:00:00"}, 2)]


def test_a_stray_word_leaves_the_other_numbers_numbers(text_file):
    path = text_file("x,y\n1.5,yes\n2,no\nlots,maybe\n")
    pairs = [(x["x"], y) for x, y in iter_source(path)]
    assert pairs == [(1.5, "yes"), (2, "no"), ("lots", "maybe")]


def test_wrong_names_are_refused(text_file, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        iter_source(tmp_path / "none.csv")
    with pytest.raises(InputError, match="'z' is not in the data"):
        next(iter_source(text_file("x,y\n1,2\n"), target="z"))


@pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="needs Unix sockets")
def test_a_socket_listens_from_the_call_until_it_is_closed(tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "s"
    iter_source(f"unix://{path}").close()
    pairs = iter_source(f"unix://{path}", target="y")
    with socket.socket(socket.AF_UNIX) as producer:
        producer.connect(str(path))
        producer.sendall(b'{"x": 1, "y": 2}\n{"y": 4, "at": [5]}\n')
        assert [next(pairs), next(pairs)] == [({"x": 1}, 2), ({"at[0]": 5}, 4)]
    pairs.close()
    assert not path.exists()
