import numpy as np

from benchmarks import peers, planted, races


def test_a_peer_is_given_standard_data_and_scored_in_the_users_units():
    truth = planted.make("bad-units", 0)
    task = races.task_of(truth, 0)

    @peers._standardised
    def oracle(given):
        np.testing.assert_allclose(np.c_[given.points, given.values].std(axis=0), 1)
        V, W = (
            truth.V * task.points.std(axis=0)[:, None],
            truth.W / task.values.std(axis=0)[:, None],
        )
        H = np.linalg.pinv(W) @ given.jacobians @ np.linalg.pinv(V).T
        return peers._integrated(given, np.einsum("kii->ki", H), W, V)

    def failing(given):
        raise np.linalg.LinAlgError

    rivals = {"oracle": peers.Peer("numpy", oracle), "failing": peers.Peer("numpy", failing)}
    errors = {name: rows[0, 1] for name, rows in races.race("bad-units", range(1), rivals).items()}
    assert max(errors["unbraid"], errors["oracle"]) < 1e-10
    assert errors["failing"] == np.inf
