# The one that best predicts held-out views. Of two that are close, the earlier: so the quick ones
# come first, and then the one that is most often better.
# On a cone, volume_pwls stands in for the edge_pwls of this list.
candidates: [fbp, kl_pwls, learned_pwls, edge_pwls]
