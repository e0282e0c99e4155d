"""The covariance graph, and the solvers that turn it into a likelihood."""
