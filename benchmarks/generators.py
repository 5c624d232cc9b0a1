"""Data of the kinds that large linear models are fitted to, at any size. Each generator gives (x, y)."""

import numpy as np
from scipy import ndimage, sparse
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import PolynomialFeatures

# The levels of a click log's fields, as shares of its columns: from the device's type up to the user.
_FIELD_SHARES = (3e-5, 1.7e-4, 1e-3, 0.011, 0.07, 0.3, 0.607)
# Fields that another one determines, as an advert does its campaign: that other's position, and the share.
_PARENT_FIELDS = ((4, 8e-4), (5, 0.01))


def gaussian(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> np.ndarray:
    """Unit variances, and correlation^|i−j| between columns i and j."""
    x = np.empty((rows, columns))
    for start in range(0, rows, 4096):
        block = rng.standard_normal((columns, min(4096, rows - start)))
        for column in range(1, columns):
            block[column] = correlation * block[column - 1] + np.sqrt(1 - correlation**2) * block[column]
        x[start : start + 4096] = block.T
    return x


def digit_pairs(rows: int = 1797, columns: int = 2144, classes: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's digits: 64 pixels in [0, 1], then the products of their pairs. The defaults are all there is."""
    pixels, y = load_digits(n_class=classes, return_X_y=True)
    pixels = pixels[:rows] / pixels.max()
    return np.ascontiguousarray(_with_products(pixels)[:, :columns]), y[:rows].astype(float)


def digit_images(rows: int = 12_000, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's digits on 20 × 20 pixels, each drawn many times with another shift and with noise in its ink."""
    rng, (pixels, y) = np.random.default_rng(seed), load_digits(return_X_y=True)
    drawn = rng.integers(len(y), size=rows)
    large = [np.pad(ndimage.zoom(image.reshape(8, 8), 2, order=1), 2) for image in pixels / pixels.max()]
    x = np.stack([ndimage.shift(large[digit], rng.normal(0, 1, 2), order=1).ravel() for digit in drawn])
    return np.clip(x + rng.normal(0, 0.1, x.shape) * (x > 0), 0, 1), y[drawn].astype(float)


def embeddings(
    rows: int = 16_000, columns: int = 512, classes: int = 40, seed: int = 21
) -> tuple[np.ndarray, np.ndarray]:
    """Classes of uneven size that overlap, in rotated coordinates whose variances fall as 1 / rank, off the origin."""
    rng = np.random.default_rng(seed)
    y = rng.choice(classes, rows, p=rng.dirichlet(np.full(classes, 8.0)))
    y[:classes] = np.arange(classes)[:rows]  # no class is empty
    latent = rng.standard_normal((rows, columns))
    latent += rng.normal(0, 3.3 / np.sqrt(columns), (classes, columns))[y]
    rotation, _ = np.linalg.qr(rng.standard_normal((columns, columns)))
    mixing = (1.0 + np.arange(columns))[:, None] ** -0.5 * rotation
    return latent @ mixing + rng.normal(0, 0.1, columns), y.astype(float)


def click_log(rows: int = 400_000, columns: int = 140_000, seed: int = 22) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Nine one-hot fields, in about that many columns, whose levels follow a power law. One row in five is a click."""
    rng = np.random.default_rng(seed)
    widths = [max(2, round(share * columns)) for share in _FIELD_SHARES]
    fields = []
    for width in widths:
        popularity = rng.permutation(1 / (np.arange(width) + 1.5))
        fields.append(rng.choice(width, rows, p=popularity / popularity.sum()))
    for child, share in _PARENT_FIELDS:
        widths.append(max(2, round(share * columns)))
        fields.append(rng.integers(widths[-1], size=widths[child])[fields[child]])
    indices = (np.column_stack(fields) + np.cumsum(widths) - widths).astype(np.int32)
    starts = len(fields) * np.arange(rows + 1, dtype=np.int32)
    x = sparse.csr_matrix((np.ones(indices.size), indices.ravel(), starts), shape=(rows, sum(widths)))
    scores = x @ np.where(rng.random(x.shape[1]) < 1 / 3, rng.laplace(0, 0.7, x.shape[1]), 0)
    noisy = scores + rng.logistic(size=rows)
    return x, np.where(noisy > np.quantile(noisy, 0.8), 1.0, -1.0)


def correlated_regression(rows: int = 4000, columns: int = 6000, seed: int = 23) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns correlate by 0.9, a tenth of them matter, and noise is a tenth of the target's variance."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, rows, columns, 0.9)
    coef = np.zeros(columns)
    coef[rng.choice(columns, max(1, columns // 10), replace=False)] = rng.standard_normal(max(1, columns // 10))
    scores = x @ coef
    return x, scores + rng.normal(0, scores.std() / 3, rows)


def table_products(rows: int = 50_000, columns: int = 340, seed: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """Parcels: six measures, three categories and all their products, standardised, in about that many columns.

    Four measures are nearly functions of one another. One row in 2,500 has a length that was left at zero or has its
    decimal point misplaced, so a few rows carry most of some columns' variance.
    """
    rng = np.random.default_rng(seed)
    scale = rng.lognormal(0, 0.28, rows)
    sides = scale[:, None] * [1.4, 1.0, 0.6] * rng.lognormal(0, 0.012, (rows, 3))
    weight = sides.prod(1) * rng.lognormal(0, 0.01, rows)
    mistyped = rng.choice(rows, max(1, rows // 2500), replace=False)
    sides[mistyped, rng.integers(3, size=len(mistyped))] *= np.resize([10, 0], len(mistyped))
    climate = rng.normal([45, 100], [1, 1.5], (rows, 2))
    # Three categories of k levels give 27 + 21k + 3k² columns.
    levels = max(2, round(np.sqrt(max(columns + 9.75, 0) / 3) - 3.5))
    counts = (levels, levels + 1, max(2, levels - 1))
    categories = [rng.choice(count, rows, p=rng.dirichlet(np.full(count, 1.5))) for count in counts]
    flags = np.hstack([drawn[:, None] == np.arange(count) for drawn, count in zip(categories, counts, strict=True)])
    x = _with_products(np.column_stack([weight, sides, climate, flags]))
    x = np.ascontiguousarray(x[:, np.ptp(x, axis=0) > 0])
    x -= x.mean(0)
    x /= x.std(0)
    return x, np.log(weight) + flags @ rng.normal(0, 0.3, flags.shape[1]) + rng.normal(0, 0.1, rows)


def sorted_corpus(rows: int = 42_000, columns: int = 76_000, seed: int = 25) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Tf-idf of documents of uneven length, all those of the first class before any of the second.

    Both classes draw their words by Zipf's law, each with its own liking for every word.
    """
    rng = np.random.default_rng(seed)
    frequency = rng.permutation(1 / (np.arange(columns) + 2.7))
    sizes = (rows * 9 // 20, rows - rows * 9 // 20)
    blocks = []
    for size in sizes:
        liking = frequency * rng.lognormal(0, 0.25, columns)
        document = np.repeat(np.arange(size, dtype=np.int32), 5 + rng.negative_binomial(3, 0.065, size))
        words = rng.choice(columns, len(document), p=liking / liking.sum()).astype(np.int32)
        blocks.append(sparse.csr_matrix((np.ones(len(words)), (document, words)), shape=(size, columns)))
    x = TfidfTransformer(sublinear_tf=True).fit_transform(sparse.vstack(blocks, format="csr"))
    return x, np.repeat([-1.0, 1.0], sizes)


def market_returns(rows: int = 8000, columns: int = 2600, seed: int = 26) -> tuple[np.ndarray, np.ndarray]:
    """Every column follows one factor, each with its own loading. Two in five of them bear on the label."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns))
    x += np.outer(rng.standard_normal(rows), rng.uniform(0.3, 0.9, columns))
    scores = x @ _sparse_coef(rng, columns, 0.4)
    return x, np.where(2.5 * scores / scores.std() > rng.logistic(size=rows), 1.0, -1.0)


def noisy_plane(rows: int = 18_000, columns: int = 220, seed: int = 27) -> tuple[np.ndarray, np.ndarray]:
    """Mildly correlated columns, of which one in eight matters, and a target with an offset and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, rows, columns, 0.3)
    scores = x @ _sparse_coef(rng, columns, 1 / 8)
    return x, 1 + 4 * scores / scores.std() + rng.standard_t(4, rows)


def grouped_regression(rows: int = 1900, columns: int = 5000, seed: int = 28) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns correlate by 0.75. Those that matter are scattered without regard to any groups."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, rows, columns, 0.75)
    scores = x @ _sparse_coef(rng, columns, 0.025)
    return x, 2 + 10 * scores / scores.std() + rng.standard_normal(rows)


def portraits(classes: int = 500, columns: int = 44, seed: int = 29) -> tuple[np.ndarray, np.ndarray]:
    """Ten rows of each class, around a centre of its own and with a spread of its own. They are nearly separable."""
    rng = np.random.default_rng(seed)
    y = np.tile(np.arange(classes), 10)
    centres, spreads = rng.uniform(-1.7, 1.7, (classes, columns)), rng.uniform(0.5, 0.9, (classes, 1))
    return rng.normal(centres[y], spreads[y]), y.astype(float)


def skewed_products(rows: int = 21_000, measures: int = 8, seed: int = 30) -> tuple[np.ndarray, np.ndarray]:
    """Districts: log-normal measures that grow with one size, and all their products up to degree 3, standardised.

    Eight measures give 164 columns. In one row of 1,500, one measure is many times too large.
    """
    rng = np.random.default_rng(seed)
    logs = 0.4 * rng.standard_normal((rows, 1)) + rng.normal(0, np.geomspace(0.08, 0.5, measures), (rows, measures))
    y = np.tanh(logs) @ rng.standard_normal(measures) + rng.normal(0, 0.4, rows)
    table = np.exp(logs) * np.geomspace(1, 1000, measures)
    outliers = rng.choice(rows, max(1, rows // 1500), replace=False)
    table[outliers, rng.integers(measures, size=len(outliers))] *= rng.uniform(5, 30, len(outliers))
    x = PolynomialFeatures(3, include_bias=False).fit_transform(table)
    return (x - x.mean(0)) / x.std(0), y


def shop_visits(rows: int = 9500, levels: int = 1000, seed: int = 31) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Four numbers on different scales, then the shop, one-hot. Some shops are far busier. The labels are 0 and 1.

    The shops depend on the seed alone, so more rows are more visits to the same shops.
    """
    rng = np.random.default_rng(seed)
    traffic, appeal = rng.lognormal(0, 1.1, levels), rng.laplace(0, 0.4, levels)
    shop = rng.choice(levels, rows, p=traffic / traffic.sum())
    numbers = gaussian(rng, rows, 4, 0.4)
    bought = appeal[shop] + numbers @ [0.4, 0, -0.2, 0] - 1.6 > rng.logistic(size=rows)
    flags = sparse.identity(levels, format="csr")[shop]
    x = sparse.hstack([numbers * [1, 12, 0.3, 50] + [0, 40, 1, 200], flags], format="csr")
    return x, bought.astype(float)


def _sparse_coef(rng: np.random.Generator, columns: int, share: float) -> np.ndarray:
    coef = np.zeros(columns)
    chosen = rng.choice(columns, max(1, round(share * columns)), replace=False)
    coef[chosen] = rng.laplace(size=len(chosen))
    return coef


def _with_products(x: np.ndarray) -> np.ndarray:
    """The columns, then xᵢ·xⱼ for i ≤ j."""
    return np.hstack([x, *(x[:, [first]] * x[:, first:] for first in range(x.shape[1]))])
