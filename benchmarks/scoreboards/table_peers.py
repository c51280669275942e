"""What a surrogate modeller would use instead.

Each peer takes standardised points U, values y, gradients J or None, and predicts at the points T.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import RidgeCV

_PURSUIT = """
U <- as.matrix(read.table('U')); y <- scan('y'); new <- as.matrix(read.table('T'))
held <- 1:(length(y) %/% 5); counts <- c(1, 2, 3, 5, 8, 12)
fit <- function(U, y, k) ppr(U, y, nterms = k, max.terms = k + 2)
errors <- sapply(counts, function(k) tryCatch(
    mean((predict(fit(U[-held, ], y[-held], k), U[held, ]) - y[held])^2), error = function(e) Inf))
write(predict(fit(U, y, counts[which.min(errors)]), new), 'p', 1)
"""


def linear(U, y, J, T):
    return RidgeCV(np.logspace(-6, 3, 20)).fit(U, y).predict(T)


def boosting(U, y, J, T):
    return HistGradientBoostingRegressor(max_iter=300, min_samples_leaf=5).fit(U, y).predict(T)


def kriging(U, y, J, T):
    """A Gaussian kernel with a length for each input, learnt on up to 500 rows."""
    if J is not None:
        return _gradient_enhanced(U, y, J, T)
    shape = kernels.RBF(np.full(U.shape[1], 3.0), (1e-1, 1e4))
    kernel = kernels.ConstantKernel(1, (1e-3, 1e5)) * shape + kernels.WhiteKernel(1e-2, (1e-10, 1))
    kernel = GaussianProcessRegressor(kernel).fit(U[:500], y[:500]).kernel_
    return GaussianProcessRegressor(kernel, optimizer=None).fit(U, y).predict(T)


def _gradient_enhanced(U, y, J, T):
    """With up to 2,000 derivatives. Lengths follow the gradients, and are learnt if few."""
    active = np.abs(J).max(axis=0) > 1e-9
    U, J, T, m = U[:, active], J[:, active], T[:, active], active.sum()
    G = U[: 2000 // m]
    data, size = np.r_[y, J[: len(G)].ravel()], np.mean(J**2, axis=0) / np.mean(J**2) + 1e-8

    def gaussian(A, B, theta):
        D = A[:, None] - B
        return np.exp(-(D**2) @ theta / 2), D * theta

    def to_data(A, theta):
        K, D = gaussian(A, G, theta)
        return np.c_[gaussian(A, U, theta)[0], (K[..., None] * D).reshape(len(A), -1)]

    def solved(p):
        """The negative log likelihood, the kernel's scales and its weights."""
        theta = np.exp(p[0] + (p[4:] if len(p) > 4 else 0)) * size ** p[1] / m
        K, D = gaussian(G, G, theta)
        top = to_data(U, theta)
        low = K[..., None, None] * (np.diag(theta) - D[..., None] * D[..., None, :])
        low = low.transpose(0, 2, 1, 3).reshape(G.size, -1)
        noise = np.r_[np.full(len(y), np.exp(p[2])), np.full(G.size, np.exp(p[3]))] + 1e-11
        try:
            R = cho_factor(np.r_[top, np.c_[top[:, len(y) :].T, low]] + np.diag(noise))
        except np.linalg.LinAlgError:
            return np.inf, None, None
        alpha = cho_solve(R, data)
        return len(data) * np.log(data @ alpha) + 2 * np.log(np.diag(R[0])).sum(), theta, alpha

    start, bounds = np.array([-1.0, 0.5, -8, -8]), [(-10, 5), (0, 1.5), (-25, 3), (-25, 3)]
    simplex = np.r_[[start], start + np.diag([-1.5, 0.4, -4, -4])]
    options = {"maxfev": 80, "initial_simplex": simplex}
    p = minimize(
        lambda p: solved(p)[0], start, method="Nelder-Mead", bounds=bounds, options=options
    ).x
    if len(data) < 700:
        p = minimize(
            lambda p: min(solved(p)[0], 1e9),
            np.r_[p, np.zeros(m)],
            method="L-BFGS-B",
            options={"maxiter": 30, "eps": 1e-3},
            bounds=[*bounds, *[(-8, 8)] * m],
        ).x
    _, theta, alpha = solved(p)
    return np.concatenate([to_data(part, theta) @ alpha for part in np.array_split(T, 10)])


def ppr(U, y, J, T):
    """R's projection pursuit, whose number of terms is chosen on a fifth of the rows."""
    varying = U.std(0) > 0
    with tempfile.TemporaryDirectory() as folder:
        for name, A in {"U": U[:, varying], "y": y, "T": T[:, varying]}.items():
            np.savetxt(Path(folder, name), A)
        subprocess.run(["Rscript", "-e", _PURSUIT], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(Path(folder, "p"))


PEERS = linear, kriging, boosting, ppr
