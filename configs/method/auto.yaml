# The one that best predicts held-out views. Of two that are close, the earlier: so cheapest first.
candidates: [fbp, kl_pwls, edge_pwls]
