defaults: [auto, _self_]
beam: cone
