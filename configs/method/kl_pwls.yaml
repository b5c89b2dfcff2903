_target_: torchct.KLPWLS
beta: auto           # 3000 suits a clinical scan
window: 3            # views that are transformed together
