# The one that best predicts held-out views. Of two that are close, the earlier: so cheapest first.
# On a cone, volume_pwls stands in for the edge_pwls of this list.
candidates: [fbp, kl_pwls, learned_pwls, edge_pwls]
