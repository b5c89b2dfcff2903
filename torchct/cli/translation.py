"""From Hydra's config to the pipeline's settings."""

import re
from typing import Any

from hydra.conf import HydraConf
from omegaconf import DictConfig, OmegaConf, open_dict

from torchct._checks import count
from torchct.pipeline.config.recipes import DEFAULT, shipped, with_open_delta
from torchct.pipeline.config.settings import Settings, settings_from, unknown_keys

_THE_COMMANDS_OWN = "threads", "default_beta"
_PYTHONS_OWN = "scan", "beta"


def translated(config: DictConfig, job: HydraConf, output: str | None = None) -> Settings:
    with open_dict(config):
        config.setdefault("default_beta", "auto")  # a user's own copy of the config may lack it
    tree: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    tree = {key: value for key, value in tree.items() if key not in _THE_COMMANDS_OWN}

    # A wrong geometry is a wrong image, so an unknown key there stays in, and is refused.
    added = [key for key in unknown_keys(tree) if not key.startswith("geometry.")]
    added += [key for key in _PYTHONS_OWN if key in tree]
    added += ["method_name"] * bool("method_name" in tree and job.runtime.choices.get("method"))
    for key in added:
        group, _, last = key.partition(".")
        (tree[group] if last else tree).pop(last or key)
    added += ["default_beta"] * (config.default_beta != "auto")
    unresolved = str(OmegaConf.to_container(config)) + " ".join(job.overrides.hydra)
    unread = [k for k in added if not re.search(rf"\$\{{[^}}]*\b{re.escape(k)}\b", unresolved)]

    tree["output"] = str(output or tree.get("output") or "")
    typed = [override.partition("=")[0].lstrip("+") for override in job.overrides.task]
    if name := job.runtime.choices.get("method"):
        tree |= _method(name, tree.get("method"), typed)
    return settings_from(tree, typed, unread)


def _method(name: str, tree: Any, typed: list[str]) -> dict[str, Any]:
    """Return the settings of a method that was picked from the group, and perhaps changed."""
    try:
        own = shipped("method", name, {"default_beta": "auto"})
    except ValueError:  # the user's own
        own = {}
    if name == DEFAULT and own:
        if tree == own and not any(key.startswith("method.") for key in typed):
            return {"method": None, "method_name": None}
        name = "kl_pwls"
    is_open = isinstance(tree, dict) and "method.penalty.delta" not in typed
    return {"method": with_open_delta(tree, own) if is_open else tree, "method_name": name}


def threads(config: DictConfig, job: HydraConf, in_sweep: bool) -> int | None:
    """Return the stated threads, or a job's share of a launcher's cores, or None for torch's."""
    if config.get("threads") is not None:
        return count("threads", config.threads)
    if not in_sweep:
        return None
    if workers := job.launcher.get("n_jobs"):
        from joblib import cpu_count

        return max(1, cpu_count() // workers)
    return job.launcher.get("cpus_per_task")
