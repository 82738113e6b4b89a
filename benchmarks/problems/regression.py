"""ℓ1-regularised least squares and logistic regression, without an intercept, in NumPy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.signal import lfilter
from scipy.special import expit

DATASETS = ("rcv1_sub", "news20", "leukemia", "lung_gordon")
LOSSES = ("logistic", "lasso")
# The optimal objective, to ten decimals, and the number of nonzeros.
KNOWN = {
    ("rcv1_sub", "logistic"): (0.1825520576, 627),
    ("rcv1_sub", "lasso"): (0.1604021795, 781),
    ("news20", "logistic"): (0.2276619541, 620),
    ("news20", "lasso"): (0.1508067444, 1395),
    ("leukemia", "logistic"): (0.0461720108, 29),
    ("leukemia", "lasso"): (0.0611924710, 69),
}


@dataclass(frozen=True)
class Regression:
    """A is an array or a CSR matrix. `known` belongs to `weight`."""

    A: Any
    y: np.ndarray
    logistic: bool
    known: tuple[float, int] | None = None
    depth: float = 0.01
    """The last weight of a path, as a share of λmax."""
    group: int = 1
    """How many neighbouring columns make a group of the penalty."""

    def smooth(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        scores, y = self.A @ x, self.y
        if self.logistic:
            value, slope = np.logaddexp(0, -y * scores), -y * expit(-y * scores)
        else:
            value, slope = (scores - y) ** 2 / 2, scores - y
        return float(value.mean()), slope @ self.A / y.size

    @property
    def largest_weight(self) -> float:
        return float(self.norms(self.smooth(np.zeros(self.A.shape[1]))[1]).max())

    def norms(self, v: np.ndarray) -> np.ndarray:
        return np.linalg.norm(v.reshape(-1, self.group), axis=1)

    def grouped(self, size: int) -> "Regression":
        """The group lasso, without the last columns if they do not fill a group."""
        A = self.A[:, : self.A.shape[1] // size * size]
        return Regression(np.ascontiguousarray(A), self.y, self.logistic, group=size)

    @property
    def weight(self) -> float:
        """1/m for sparse logistic regression, and λmax/100 otherwise."""
        by_samples = self.logistic and sparse.issparse(self.A)
        return 1 / self.y.size if by_samples else self.largest_weight / 100

    def fits(self, count: int = 1) -> "Fits":
        """A fit at `weight` alone, or `count` fits from λmax down to `depth`."""
        if count == 1:
            return Fits(self, np.array([self.weight]))
        return Fits(self, self.largest_weight * np.geomspace(1, self.depth, count))


class Fits(NamedTuple):
    """One regression, to be solved at each of several weights."""

    data: Regression
    weights: np.ndarray


def from_folder(data: Path, name: str, loss: str) -> Regression:
    """Word counts get a sublinear tf-idf, and dense columns are standardised."""
    with np.load(data / "data" / f"{name}.npz") as file:
        if "X" in file:
            A = (file["X"] - file["X"].mean(axis=0)) / file["X"].std(axis=0)
        else:
            A = sparse.csr_matrix((file["data"], file["indices"], file["indptr"]), file["shape"])
        y = file["y"].astype(float)
    if name == "news20":
        from sklearn.feature_extraction.text import TfidfTransformer

        A = TfidfTransformer(sublinear_tf=True).fit_transform(A)
    return Regression(A, y, loss == "logistic", KNOWN.get((name, loss)))


def by_word(problem: Regression, rank: int) -> Regression:
    """Predict from the other words whether a text has the word of this rank in frequency."""
    word = np.argsort(-problem.A.getnnz(axis=0), kind="stable")[rank]
    y = np.where(problem.A[:, [word]].toarray()[:, 0] != 0, 1.0, -1.0)
    return Regression(problem.A[:, np.arange(problem.A.shape[1]) != word], y, problem.logistic)


def from_libsvm(path: Path, loss: str) -> Regression:
    """For the logistic loss, the largest label stands against the rest."""
    from sklearn.datasets import load_svmlight_file

    A, y = load_svmlight_file(str(path))
    # The reader's indices have 64 bits, which liblinear refuses. The constructor narrows them.
    A = sparse.csr_matrix((A.data, A.indices, A.indptr), A.shape)
    logistic = loss == "logistic"
    return Regression(A, np.where(y == y.max(), 1.0, -1.0) if logistic else y, logistic)


def tall(m: int, n: int, loss: str) -> Regression:
    """Neighbouring columns have correlation 0.6, and a third of them bear on the target."""
    rng, logistic = np.random.default_rng(0), loss == "logistic"
    A = lfilter([0.8], [1, -0.6], rng.normal(size=(m, n)))
    signal = A @ (rng.normal(size=n) * (rng.random(n) < 1 / 3))
    signal /= signal.std()
    if logistic:
        return Regression(A, np.sign(3 * signal + rng.logistic(size=m)), logistic)
    return Regression(A, signal + 0.03 * rng.normal(size=m), logistic, depth=1e-3)


def blocks(m: int, n: int, size: int) -> Regression:
    """Columns as in `tall`, in groups. One group in twenty bears on the target."""
    rng = np.random.default_rng(0)
    A = lfilter([0.8], [1, -0.6], rng.normal(size=(m, n)))
    signal = A @ (rng.normal(size=n) * (np.arange(n) // size % 20 == 0))
    return Regression(A, signal / signal.std() + 0.3 * rng.normal(size=m), False, group=size)


def enlarged(problem: Regression, factor: int, seed: int = 0) -> Regression:
    """`factor` copies of the samples. In each, every entry is multiplied by noise in [½, 1½]."""
    A = sparse.vstack([problem.A] * factor, format="csr")
    A.data *= np.random.default_rng(seed).uniform(0.5, 1.5, A.nnz)
    return Regression(A, np.tile(problem.y, factor), problem.logistic)
