defaults: [auto, _self_]
beam: fan
