defaults: [auto, _self_]
beam: parallel
