"""The choice among models of every kind, for `fit`: the smallest that is as good as the best."""
