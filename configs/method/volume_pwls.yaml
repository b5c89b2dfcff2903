defaults: [edge_pwls, _self_]
penalty:
  neighbours: 26
