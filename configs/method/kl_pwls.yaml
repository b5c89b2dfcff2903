_target_: torchct.KLPWLS
beta: 3000.0
window: 3            # views that are transformed together
