"""From a log to a model: the fit, its lags, its uncertainty and its checks."""
