"""A quantile regression forest on features of a subject's history: a peer that assumes no model.

The method is Meinshausen's (2006). A random forest predicts the change since the last reading.
The predictive law of a new row is that of the training rows which share its leaves.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor

TREES = 100
#: Leaves must be large for their rows to say anything of the 2.5% tails.
SMALLEST_LEAF = 10
#: The shares of a training subject's rows from which its later rows are forecast.
SHOWN = (0.25, 0.5, 0.75)


def features(history, new):
    """Describe each row of `new` by its time, and by its subject's level, trend and scatter."""
    by_subject = history.groupby("id")
    time = history.t - by_subject.t.transform("mean")
    slope = (time * history.y).groupby(history.id).sum() / (time**2).groupby(history.id).sum()
    summary = pd.DataFrame(
        {
            "last": by_subject.y.last(),
            "step": by_subject.y.diff().groupby(history.id).last(),
            "mean": by_subject.y.mean(),
            "sd": by_subject.y.std(),
            "slope": slope.replace([-np.inf, np.inf], np.nan),
            "rows": by_subject.size(),
            "last_time": by_subject.t.last(),
        }
    )
    table = summary.fillna(0).loc[new.id].set_axis(new.index)
    return table.assign(
        time=new.t, ahead=new.t - table.last_time, above_mean=table["last"] - table["mean"]
    )


def examples(train):
    """Yield the features and the responses of the later rows of subjects, for each share shown."""
    by_subject = train.groupby("id").t
    for share in SHOWN:
        shown = by_subject.cumcount() < np.maximum(by_subject.transform("size") * share // 1, 1)
        yield features(train[shown], train[~shown]), train.y[~shown]


class QuantileForest:
    """The forest of one training table."""

    def __init__(self, train):
        inputs, responses = (pd.concat(part) for part in zip(*examples(train), strict=True))
        changes = responses.to_numpy() - inputs["last"].to_numpy()
        order = np.argsort(changes)
        self.changes = changes[order]
        self.forest = RandomForestRegressor(
            TREES, min_samples_leaf=SMALLEST_LEAF, max_features=1 / 3, random_state=0
        )
        self.forest.fit(inputs, changes)
        leaves = self._leaves(inputs.iloc[order])
        # Each tree has the same weight, which it shares among the training rows in a leaf.
        self.shares = leaves.multiply(1 / (TREES * np.maximum(leaves.sum(axis=0), 1)))

    def _leaves(self, inputs):
        """Return a sparse matrix that marks each row's leaf in each tree."""
        most_nodes = max(tree.tree_.node_count for tree in self.forest.estimators_)
        columns = (self.forest.apply(inputs) + most_nodes * np.arange(TREES)).ravel()
        rows = np.repeat(np.arange(len(inputs)), TREES)
        shape = len(inputs), most_nodes * TREES
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def law(self, history, new):
        """Return each new row's possible values in rising order, and their probabilities."""
        inputs = features(history, new)
        values = inputs["last"].to_numpy()[:, None] + self.changes
        return values, (self._leaves(inputs) @ self.shares.T).toarray()
